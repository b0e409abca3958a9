import pickle

from deeptail.scans.base import warnings_of
from deeptail.scans.common import Reading
from deeptail.storage.readers.text import Limits
from deeptail.storage.readers.wording import Caution


def test_a_warning_is_known_by_its_type_and_not_by_its_words():
    log = Reading(lambda line: None, Limits())
    log("warning: this is the name of a file")
    log(pickle.loads(pickle.dumps(Caution("the panel is small"))))
    assert log.attributes["log"] == ["warning: this is the name of a file", "warning: the panel is small"]
    assert warnings_of(log.attributes) == ["the panel is small"]


def test_a_study_of_the_first_release_keeps_its_warnings():
    assert warnings_of({"log": ["Read 3 genes", "warning: the panel is small"]}) == ["the panel is small"]
