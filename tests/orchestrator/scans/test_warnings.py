import pickle

from deeptail.engine.study import warnings_of
from deeptail.scans.common import Reading
from deeptail_storage.messages import Caution
from deeptail_storage.tables.text import Limits


def test_a_warning_is_known_by_its_type_and_not_by_its_words():
    log = Reading(lambda line: None, Limits())
    log("warning: this is the name of a file")
    log(pickle.loads(pickle.dumps(Caution("the panel is small"))))
    assert log.attributes["log"] == ["warning: this is the name of a file", "warning: the panel is small"]
    assert warnings_of(log.attributes) == ["the panel is small"]


def test_a_study_of_the_first_release_keeps_its_warnings():
    assert warnings_of({"log": ["Read 3 genes", "warning: the panel is small"]}) == ["the panel is small"]
