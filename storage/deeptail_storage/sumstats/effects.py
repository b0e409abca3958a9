"""Checks that the columns of summary statistics hold what their names say, from their values and their agreement."""

import re
from collections import Counter

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, quoted
from deeptail_storage.sumstats.dialects import DIRECTIONS, ROLES, STRENGTHS
from deeptail_storage.sumstats.roles import Columns, hint
from deeptail_storage.sumstats.traits import ROLE_OF
from deeptail_storage.tables.cells import is_number
from deeptail_storage.tables.table import plain_name


def scale_votes(effects: np.ndarray, se: np.ndarray | None, z: np.ndarray) -> Counter[str]:
    """Count the rows that can tell an odds ratio from an effect, and those of them that hold an odds ratio.

    `z` is the size of z that the other columns give, or NaN. An odds ratio shows where its logarithm over `se` is z and
    it is not itself; without both, by lying near 1 in rows that have no signal, where an effect lies near 0.
    """
    se = np.full(len(z), np.nan) if se is None else se
    with np.errstate(all="ignore"):
        slack = 0.1 + 0.25 * z
        as_effect, as_ratio = (np.abs(np.abs(values) / se - z) < slack for values in (effects, np.log(effects)))
        near_one = (effects > 0.7) & (effects < 1.4)
        sized_by_se = ~np.isfinite(z) & np.isfinite(effects / se)
        quiet = ((z < 0.67) & ~as_effect) | sized_by_se
        marks = {
            "positive": effects > 0,
            "below 1": (effects > 0) & (effects < 1),
            "sized by se": sized_by_se,
            "compared": as_effect != as_ratio,
            "ratio by se": as_ratio & ~as_effect,
            "quiet": quiet,
            "ratio by size": quiet & near_one & ~(effects / se < 3),
        }
    return Counter({name: int(np.count_nonzero(marked)) for name, marked in marks.items()} | {"rows": len(z)})


def check_scale(columns: Columns, votes: Counter[str], signed: bool) -> None:
    """Refuse odds ratios that pass for effects, where that would change a sign or a size."""
    if votes["compared"] >= 3:
        are_ratios = votes["ratio by se"] > 0.5 * votes["compared"]
    else:
        are_ratios = votes["quiet"] >= 10 and votes["ratio by size"] > 0.75 * votes["quiet"]
    if are_ratios and (votes["sized by se"] or (signed and votes["below 1"])):
        name = columns.table.columns[columns.roles["beta"]]
        raise InputError(
            f"{columns.table.source}: {votes['positive']:,} of {votes['rows']:,} effects in column {quoted(name)} are "
            f"positive, and the other columns show that they are odds ratios; use {hint('odds_ratio', name)}"
        )


def size_votes(from_p: np.ndarray, readings: list[np.ndarray]) -> Counter[str]:
    """Count the rows in which |z| `from_p` can be compared with the other columns, and those where they disagree.

    Rows count if either |z| is above 1, and disagree if the two differ by more than two tests of one effect would.
    `readings` are the z-scores under each interpretation of the other columns, and the one that fits best is used.
    """
    votes, most = [], max((np.isfinite(one).sum() for one in readings), default=0)
    for other in (np.abs(one) for one in readings if np.isfinite(one).sum() >= 0.9 * most):
        low, high = np.minimum(from_p, other), np.maximum(from_p, other)
        if (both := np.isfinite(high) & (high > 1)).any():
            apart = both & (high > 1.5 * low) & (high > low + 0.5)
            votes.append(Counter(sized=int(both.sum()), discordant=int(apart.sum())))
    return min(votes, key=lambda vote: vote["discordant"] / vote["sized"], default=Counter())


def shape_votes(z: np.ndarray) -> Counter[str]:
    """Count negative and small values, which show whether a column of z holds something else.

    Of the values under 1, those under 0.2 are 23% for |z|, half for its square, and none for an odds ratio.
    """
    marks = {"negative": z < 0, "under 1": (z > 0) & (z < 1), "under 0.2": (z > 0) & (z < 0.2)}
    return Counter({name: int(marked.sum()) for name, marked in marks.items()})


def warn_of_sizes(columns: Columns, votes: Counter[str], say: Say) -> None:
    """Warn if the column that gives the strength of association seems to hold something else."""
    role = next((role for role in STRENGTHS if role in columns.roles), None)
    if role is None:
        return
    name = columns.table.columns[columns.roles[role]]
    if votes["sized"] >= 30 and votes["discordant"] > 0.4 * votes["sized"]:
        cause = (
            f"disagrees with the effects and their statistics in {votes['discordant']:,} of {votes['sized']:,} rows "
            f"that were compared; check that it holds {ROLES[role]} of a two-sided test, unadjusted; if it is the "
            f"others that are right, add {hint(role, '')}"
        )
    elif votes["under 1"] < 60 or votes["negative"] or 0.03 < votes["under 0.2"] / votes["under 1"] < 0.4:
        return
    else:
        is_square = votes["under 0.2"] > 0.2 * votes["under 1"]
        kind, meant = ("chi-squared statistics", "chi2") if is_square else ("odds ratios", "odds_ratio")
        cause = f"is never negative, and looks like {kind}; if it holds them, use {hint(meant, name)} {hint('z', '')}"
    say(Caution(f"{columns.table.source}: column {quoted(name)} {cause}"))


def signed_column_hint(columns: Columns) -> str:
    """A clause that names a column with both signs, if the first rows' effects have only one. Or nothing."""
    table, roles = columns.table, columns.roles
    used = next((role for role in DIRECTIONS if role in roles), None)
    if used is None:
        return ""

    def signs(column: int, role: str) -> Counter[int]:
        return Counter(_sign(cell, role) for cell in table.values(column))

    own = signs(roles[used], used)
    if own[1] and own[-1]:
        return ""
    for column, name in enumerate(table.columns):
        role = next((role for role in DIRECTIONS if roles.get(role) == column), None)
        role = role or ("direction" if plain_name(name) == "direction" else ROLE_OF.get(plain_name(name)))
        if role and role in (*DIRECTIONS, "direction") and min((other := signs(column, role))[1], other[-1]) >= 2:
            remedy = "restore them"
            if role != "direction":
                unset = [hint(one, "") for one in ("beta", "odds_ratio") if one in roles and role == "z"]
                remedy = "use " + " ".join([hint(role, name), *unset])
            return f"column {quoted(name)} has both signs; {remedy}"
    return ""


def _sign(cell: str, role: str) -> int:
    """The sign of the effect in a cell, or 0 if it is unclear. METAL's direction has a mark for each study."""
    if role == "direction":
        return ("+" in cell) - ("-" in cell) if re.fullmatch(r"[-+?0]+", cell) else 0
    try:
        value = float(cell.replace(",", ".")) if is_number(cell) else np.nan
    except ValueError:
        return 0
    middle = 1 if role == "odds_ratio" else 0
    return (value > middle) - (value < middle)
