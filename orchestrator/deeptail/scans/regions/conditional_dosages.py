"""``regions --condition``: the dosages that become covariates, and how much they explain of the variants near them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from deeptail.scans.common import Reading
from deeptail.scans.genome.linkage import ALL_EXPLAINED, MOST_EXPLAINED, REACH, near
from deeptail.scans.genome.selection import Selection, as_stored
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import centred, pieces
from deeptail_storage.messages import Caution, count_of
from deeptail_storage.samples.table import Column

# A missing call is predicted from the variants within so many bases whose n·r² with what is still unexplained is beyond
# chance, in so many rounds of so many.
_PROXY_REACH, _BEYOND_CHANCE, _ROUNDS, _PROXIES = 1_000_000, 20, 3, 50
# A variant is of another array if it is called this much more often where the lead is not. That matters if the
# predictions leave this share of the lead's variance unexplained.
_OTHER_ARRAY, _LEAKING = 0.1, 0.002


class Given(NamedTuple):
    """The variants of ``--condition``."""

    rows: np.ndarray
    columns: list[Column]
    unchecked: np.ndarray  # rows that may hold what the predictions of missing calls lack


def read_as_covariates(panel: Panel, rows: np.ndarray, allowed: np.ndarray, log: Reading) -> Given:
    """Read some rows of the panel as covariates, and predict their missing calls in `allowed` people.

    At the mean, they would leave the variant's effect in those people to its proxies: a χ² of z² times their share.
    """
    unchecked = rows[:0]
    if not rows.size:
        return Given(rows, [], unchecked)
    with panel.genotypes() as genotypes:
        dosages = genotypes.dense(as_stored(panel, rows), np.arange(genotypes.people)).astype(float)
    missing, people = int(np.isnan(dosages[:, allowed]).sum()), np.flatnonzero(allowed)
    for row, values in zip(rows, dosages, strict=True):
        if np.isnan(values[people]).any():
            values[people], more = _predict_missing(panel, row, values[people], people)
            unchecked = np.union1d(unchecked, more)
    log.source("condition", None, panel.places[rows])
    log(f"Conditioning on {count_of(len(rows), 'variant')}, with {count_of(missing, 'missing call')} predicted from LD")
    if (unchecked := np.setdiff1d(unchecked, rows)).size:
        log(
            Caution(
                f"--condition leaves out {count_of(len(unchecked), 'variant')} nearby, called mainly in people who "
                "lack its own calls, where a second signal cannot be told from the first; impute the genotypes"
            )
        )
    names = panel.ids.take(rows).to_pylist()
    columns = [Column(name, panel.variant_file, values) for name, values in zip(names, dosages, strict=True)]
    return Given(rows, columns, unchecked)


def _predict_missing(panel: Panel, row: int, values: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill in a variant's missing calls by least squares on its best proxies.

    The proxies come from the whole panel, so that the result is the same in any part of a scan. Also returns the
    variants that were typed on another array, if what stays unexplained could show in them.
    """
    called = ~np.isnan(values)
    mean, count = values[called].sum() / max(called.sum(), 1), int(called.sum())
    guesses, left = np.full(len(values) - count, mean), (known := values[called] - mean)
    if not known.any():
        return np.full(len(values), mean), np.zeros(0, int)
    others = np.flatnonzero(near(panel.places, panel.chromosomes, [row], _PROXY_REACH)[0])
    others = others[(others != row) & ~panel.failed[others]]
    proxies, seen, wanted = others[:0], np.zeros((0, count), np.float32), np.zeros((0, len(guesses)), np.float32)
    for _ in range(_ROUNDS):
        shares, gaps = np.zeros((2, len(others)))
        for part, block, _, gaps[part] in _proxy_blocks(panel, others, people, called):
            shares[part] = (block @ left) ** 2 / max(left @ left, 1e-9)
        shares[(gaps > _OTHER_ARRAY) | np.isin(others, proxies)] = 0
        best = np.argsort(-shares, kind="stable")[: min(_PROXIES, count // 10 - len(proxies))]
        if not (more := np.sort(others[best[count * shares[best] > _BEYOND_CHANCE]])).size:
            break
        _, blocks, targets, _ = zip(*_proxy_blocks(panel, more, people, called), strict=True)
        proxies = np.append(proxies, more)
        seen, wanted = np.vstack([seen, *blocks], dtype=float), np.vstack([wanted, *targets], dtype=np.float32)
        slopes = linalg.solve(seen @ seen.T + np.eye(len(seen)) / count, seen @ known, assume_a="pos")
        guesses, left = mean + slopes @ wanted, known - slopes @ seen
    values = values.copy()
    values[~called] = guesses
    is_leaking = len(guesses) / len(values) * (left @ left) > _LEAKING * (known @ known)
    return values, others[(gaps > _OTHER_ARRAY) & is_leaking]


def _proxy_blocks(
    panel: Panel, rows: np.ndarray, people: np.ndarray, called: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the candidate proxies in blocks, split by whether a person is `called` for the lead variant.

    Each block has its slice of `rows`, the dosages of the called at unit length, those of the others on the same
    scale, and by how much the call rate of the others is higher.

    A proxy that is missing with the lead, as when arrays are merged, must not be relied on. So the called people
    lose its calls as the others do, wherever that brings the two rates closer.
    """
    doubles = np.arange(called.sum()) % (~called).sum()
    with panel.genotypes() as genotypes:
        for part in pieces(len(rows), len(people)):
            dosages = genotypes.dense(as_stored(panel, rows[part]), people)
            seen, wanted = dosages[:, called], dosages[:, ~called]
            here, there = (1 - np.isnan(values).mean(axis=1) for values in (seen, wanted))
            for i in np.flatnonzero(there * (1 - here) < here - there):
                seen[i, np.isnan(wanted[i])[doubles]] = np.nan
            means = _means(seen)
            seen, wanted = centred(seen, means), centred(wanted, means)
            lengths = np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-3)
            yield part, seen / lengths, wanted / lengths, there - here


def _means(dosages: np.ndarray) -> np.ndarray:
    called = np.maximum((~np.isnan(dosages)).sum(axis=1, keepdims=True), 1)
    return np.nansum(dosages, axis=1, keepdims=True, dtype=float) / called


def drop_explained(selection: Selection, panel: Panel, given: Given, chosen: np.ndarray, log: Reading) -> None:
    """Drop the variants that the `given` ones all but explain.

    What is left of a close proxy rests on a few people, so it is far from normal, and shuffling it drowns the others.
    """
    people, both = np.flatnonzero(chosen), np.append(selection.variants.row, given.rows)
    own = np.arange(len(selection.variants.row), len(both))
    reached = near(panel.places[both], panel.chromosomes[both], own, REACH)[:, : own[0]].max(axis=0)
    values = np.array([column.values[people] for column in given.columns])
    basis = linalg.orth((values - values.mean(axis=1, keepdims=True)).T, rcond=1e-7)
    explained = np.zeros(len(selection.variants.row))
    explained[reached] = _explained_shares(panel, selection.variants.row[reached], people, basis)
    explained[np.isin(selection.variants.row, given.rows)] = 1
    log(f"  {count_of(int((explained > MOST_EXPLAINED).sum()), 'variant')} left out, as --condition explains over 90%")
    explained[np.isin(selection.variants.row, given.unchecked)] = 1
    selection.keep(explained[selection.members.index[selection.entries()[1]]] <= MOST_EXPLAINED)
    selection.skip(selection.members.sizes == 0, ALL_EXPLAINED)


def _explained_shares(panel: Panel, rows: np.ndarray, people: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each variant's share of variance along these orthonormal columns."""
    shares = np.zeros(len(rows))
    with panel.genotypes() as genotypes:
        for part in pieces(len(rows), len(people)):
            dosages = genotypes.dense(as_stored(panel, rows[part]), people)
            values = centred(dosages, _means(dosages))
            shares[part] = ((values @ basis) ** 2).sum(axis=1) / np.maximum(np.linalg.norm(values, axis=1), 1e-3) ** 2
    return shares
