import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail.storage.errors import InputError
from tests.orchestrator.scans.plain import assert_quadratic_form, score_test
from tests.study_files import content, loaded, read

RNG = np.random.default_rng(0)
SAMPLES, GENES = [f"s{i}" for i in range(40)], [f"g{j}" for j in range(90)]
EXPRESSION = pd.DataFrame(RNG.normal(8, 1, (90, 40)) * RNG.uniform(0.5, 2, (90, 1)), GENES, SAMPLES)
PHENO = pd.DataFrame({"y": RNG.standard_normal(40), "ill": np.arange(40) % 2, "age": RNG.normal(50, 9, 40)}, SAMPLES)
# One set has more genes than there are samples.
SETS = {"large": GENES[:70], "small": GENES[60:80], "tiny": GENES[:3], "unknown": ["x"]}


def scan(**options):
    return dt.scans.Sets(**{"expression": EXPRESSION, "pheno": PHENO, "trait": "y", "sets": SETS} | options)


@pytest.mark.parametrize("trait", ["y", "ill"])
def test_the_global_test_agrees_with_the_plain_implementation(trait):
    expression = EXPRESSION.copy()
    expression.iloc[65, 9] = np.nan
    rows = loaded(scan(expression=expression, pheno=PHENO[3:], trait=trait, covariates="age"))
    for name in ("large", "small"):
        values = expression.loc[SETS[name], SAMPLES[3:]].T
        centred = (values - values.mean()).fillna(0).to_numpy()
        assert_quadratic_form(
            rows[name].hypothesis, *score_test(centred, PHENO[trait][3:].to_numpy(), [PHENO["age"][3:]])
        )
    assert rows["tiny"][:3] == (None, "fewer than 15 genes; lower --min-size", False)
    assert rows["unknown"].hypothesis is None


def test_the_order_of_rows_and_columns_changes_no_bit():
    twice = pd.concat([EXPRESSION, EXPRESSION[:2] + 1])
    one, other = read(scan(expression=twice)), read(scan(expression=twice.iloc[::-1, ::-1], pheno=PHENO[::-1]))
    assert content(one) == content(other)
    assert one.attributes["sources"] == other.attributes["sources"]
    assert list(one.arrays["column_size"]) == [72, 20, 5, 0]


def test_arrays_go_by_order_and_number():
    row = loaded(scan(expression=EXPRESSION.to_numpy(), pheno=PHENO["y"].to_numpy(), sets={"a": range(60, 80)}))["a"]
    assert row.hypothesis.observed == pytest.approx(loaded(scan())["small"].hypothesis.observed)


@pytest.mark.parametrize(
    ("members", "cause"),
    [(["G1", "G2"], "letter case"), (["g1.7", "g2.3"], "the version after the dot"), (["7157", "672"], "Entrez")],
)
def test_few_matching_members_are_explained_with_examples(members, cause):
    with pytest.raises(InputError, match=f"the sets have .*'{members[0]}'.* and it has 'g0'.*{cause}"):
        read(scan(sets={"a": members}))


def test_size_limits_that_leave_nothing_are_refused():
    with pytest.raises(InputError, match=r"they have 0 to 70 .* change --min-size \(80\)"):
        read(scan(min_size=80))
