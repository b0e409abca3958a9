"""Columns of summary statistics that carry their trait's name, such as ``hdl_beta`` or ``LOG10P.Y1``."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from deeptail_storage.sumstats.dialects import DIALECTS, DIRECTIONS, STRENGTHS
from deeptail_storage.tables.table import plain_name

_RESULTS = {*STRENGTHS, *DIRECTIONS, "se"}
# The role of each name that some dialect knows, and of Pan-UKB's name for -log10 p.
ROLE_OF = {
    plain_name(name): role for one in DIALECTS for role, names in one.columns.items() for name in names.split()
} | {"neglog10pval": "neg_log10_p"}
_GAP = re.compile(r"[\W_]+")
# Words that mark the results of another test, as in P_HWE.
_NO_TRAIT = re.compile(r"(?:^|[\W_])(?:hwe|het|heterogeneity)(?:$|[\W_])", re.I)
_LONGEST_NAME = 200


@dataclass
class Trait:
    name: str
    columns: dict[str, int] = field(default_factory=dict)  # by the plain name that is left without the trait's

    @property
    def results(self) -> set[str]:
        return {ROLE_OF[stem] for stem in self.columns} & _RESULTS

    @property
    def is_evident(self) -> bool:
        """Whether this is surely a trait: it has several result columns, or a z-score.

        P_adjusted alone may be anything.
        """
        return len(self.results) > 1 or "z" in self.results


def find_traits(header: Sequence[str]) -> dict[str, Trait]:
    """Find the possible traits in a header's column names, keyed by their plain names."""
    readings = [_readings(name) for name in header]
    support = Counter(plain_name(affix) for own in readings for _, affix in own)
    traits: dict[str, Trait] = {}
    for column, own in enumerate(readings):
        if own:
            # p_value_hdl is not the p of value_hdl, and B_Z is the z of B before it is the effect on Z.
            stem, affix = max(own, key=lambda one: (len(one[0]), support[plain_name(one[1])], one[0] != "b"))
            if not _NO_TRAIT.search(affix):
                traits.setdefault(plain_name(affix), Trait(affix)).columns.setdefault(stem, column)
    return {key: trait for key, trait in traits.items() if trait.results}


def _readings(name: str) -> list[tuple[str, str]]:
    """Every way to split a column's name into a known name, such as ``beta``, and the rest."""
    if len(name) > _LONGEST_NAME or plain_name(name) in ROLE_OF:
        return []
    halves = [(name[: gap.start()], name[gap.end() :]) for gap in _GAP.finditer(name)]
    return [
        (plain_name(stem), affix.strip("()[]. "))
        for left, right in halves
        for stem, affix in ((left, right), (right, left))
        if plain_name(stem) in ROLE_OF and plain_name(affix)
    ]
