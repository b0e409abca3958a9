import threading

import pytest

from deeptail.engine.worker import watch
from deeptail_estimators.jit import cache


@pytest.mark.parametrize(("file", "is_overdue"), [(cache.__file__, False), ("a_users_statistic.py", True)])
def test_waiting_for_another_workers_kernel_is_not_taken_for_a_hang(file, is_overdue):
    progress = watch._TaskProgress(0)
    progress.last = 0, progress.last[1] - 20
    names = {"progress": progress, "thread": threading.current_thread()}
    assert eval(compile("progress.is_overdue(10, thread)", file, "eval"), names) is is_overdue
