import doctest

import pytest

import deeptail as dt

PUBLIC = [getattr(module, name) for module in (dt.scans, dt.plots) for name in module.__all__]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_example_in_the_docstring_runs(public, client, monkeypatch, tmp_path):
    run = dt.run
    # Starting a worker for each would take most of the time.
    monkeypatch.setattr(dt, "run", lambda *given, workers, **more: run(*given, client=client, **more))
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
