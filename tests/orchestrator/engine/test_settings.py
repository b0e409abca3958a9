import datetime

import numpy as np
import pytest

from deeptail.engine.settings import Settings, duration


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        ("11h30m", 41400),
        ("1d 2s", 86402),
        ("1.5H", 5400),
        ("90", 90),
        (0.5, 0.5),
        ("2-01:00:30", 176430),
        (datetime.timedelta(minutes=2), 120),
    ],
)
def test_durations(given, seconds):
    assert duration("max_time", given) == seconds


@pytest.mark.parametrize("given", ["", "0s", "-5", "1h30", "10:30", "inf", "nan", True, None])
def test_what_is_not_a_duration_is_refused(given):
    with pytest.raises(ValueError, match="such as 11h30m"):
        duration("max_time", given)


def test_text_and_numpy_values_become_plain_numbers_without_rounding():
    settings = Settings().with_changes(
        budget="1e9", seed=str(2**62 + 1), max_draws=np.int32(5), procedures=" BH, holm,bh"
    )
    assert settings == Settings(procedures=("bh", "holm"), budget=10**9, max_draws=5, seed=2**62 + 1)
    assert type(settings.max_draws) is int
    assert Settings.from_json(settings.to_json()) == settings


@pytest.mark.parametrize(
    ("name", "old", "new", "extends"),
    [
        ("budget", 10, 11, True),
        ("budget", 10, None, True),
        ("budget", 10, 9, False),
        ("budget", None, 10**12, False),
        ("precision", None, 0.1, True),
        ("precision", None, 0.2, False),
        ("precision", 0.5, 0.3, True),
        ("precision", 0.5, None, False),
        ("risk", 0.01, 0.001, True),
        ("alpha", 0.05, 0.01, False),
    ],
)
def test_only_asking_for_more_extends_a_run(name, old, new, extends):
    assert (Settings(**{name: old}).conflicts(Settings(**{name: new})) == []) == extends
