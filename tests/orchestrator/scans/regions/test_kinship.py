"""Which variants and people the mixed model of a scan rests on."""

import numpy as np
import pytest
from bed_reader import to_bed

from deeptail.scans.regions.kinship import Relatives
from deeptail_estimators.regression.mixed_model import Trait
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.tables.text import Limits
from tests.sibships import polygenic, sibships

RNG, PEOPLE = np.random.default_rng(0), 240
DOSAGES, NUMBERS, _ = sibships(RNG, 40, 6, 4, 300, RNG.uniform(0.3, 0.7, 1200))
TRAIT = Trait(polygenic(RNG, DOSAGES, 0.7), np.full((PEOPLE, 1), PEOPLE**-0.5), False)
EVERYBODY = np.ones(PEOPLE, bool)


def panel(path, rows=slice(None), people=slice(None)):
    names = {
        "iid": [f"P{i}" for i in np.arange(PEOPLE)[people]],
        "chromosome": np.array(["1", "2", "3", "X"])[NUMBERS][rows],
        "bp_position": np.arange(1, 1201)[rows],
    }
    to_bed(f"{path}.bed", DOSAGES[rows][:, people].T.copy(), names)
    return read_panel(path, "bfile", Limits())


def test_other_genotypes_give_the_same_model_in_any_order_of_people(tmp_path):
    own = Relatives(panel(tmp_path / "all")).fit(EVERYBODY, TRAIT, print)
    array = panel(tmp_path / "array", people=np.random.default_rng(1).permutation(PEOPLE))
    other = Relatives(panel(tmp_path / "exome", slice(10)), array).fit(EVERYBODY, TRAIT, print)
    assert own.variants == 900
    assert own.rows_of(np.array([3, genome.X, 1])).tolist() == [2, 3, 0]
    assert np.array_equal(own.offsets, other.offsets)


def test_one_line_says_that_it_cannot_look(tmp_path):
    lines = []
    assert Relatives(panel(tmp_path / "few", slice(600))).fit(EVERYBODY, TRAIT, lines.append) is None
    assert len(lines) == 1
    assert "--kinship-genotypes" in lines[0]


def test_genotypes_of_too_few_of_the_people_are_refused(tmp_path):
    relatives = Relatives(panel(tmp_path / "all"), panel(tmp_path / "some", people=slice(100)))
    with pytest.raises(InputError, match="lacks 140 of the 240"):
        relatives.known(EVERYBODY, print)
