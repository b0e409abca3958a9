import pickle

from deeptail.scans.common import Reading
from deeptail_storage.messages import Caution
from deeptail_storage.tables.text import Limits


def test_a_warning_is_known_by_its_type_and_not_by_its_words():
    log = Reading(lambda line: None, Limits())
    log("warning: this is the name of a file")
    log(pickle.loads(pickle.dumps(Caution("the panel is small"))))
    assert log.lines == ["warning: this is the name of a file", "warning: the panel is small"]
    assert log.warnings == ["the panel is small"]
