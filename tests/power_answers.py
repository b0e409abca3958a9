"""Tails of |Σ z^γ| under LD of high rank. No code is shared with deeptail."""

import functools
import math
from collections import Counter

import numpy as np
from scipy import linalg, special, stats

import deeptail as dt
from tests.cases import Case
from tests.coalescent import coalescent_dosages, unit_rows


def block_tail(sizes, power, statistic):
    """log10 p for independent blocks of variants in perfect LD, by convolution on a grid. It is good down to 1e-11."""
    cells, z = 1 << 18, np.linspace(-12, 12, 240_001)
    step, transform = 16 * statistic / cells, np.ones(cells // 2 + 1, complex)
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        low, share = np.divmod(np.clip(size * z**power, -3 * statistic, 3 * statistic) / step, 1)
        places, chances = np.append(low, low + 1).astype(int) % cells, stats.norm.pdf(z) * [1 - share, share]
        transform *= np.fft.rfft(np.bincount(places, chances.ravel() / chances.sum(), cells)) ** count
    beyond = np.clip(np.abs(np.fft.fftfreq(cells)) * cells - cells // 16 + 0.5, 0, 1)
    return math.log10(np.fft.irfft(transform) @ beyond)


def block_cases(count, seed, power, variants=(30, 1000)):
    """Every other gene has independent variants."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        total = int(np.exp(rng.uniform(*np.log(variants))))
        sizes = rng.choice([1, 1, 1, 2, 2, 3], total * 3 // 5) if number % 2 else np.ones(total, int)
        blocks, z = np.arange(len(sizes)).repeat(sizes), rng.standard_normal(len(sizes))
        z[sizes.argmax()] = rng.uniform(4.5, 6)
        while (log10_p := block_tail(sizes, power, abs(sizes @ z**power))) > -4:
            z[sizes.argmax()] += 0.5
        yield Case(
            f"{len(blocks)} variants", dt.AdaptiveSPU(z[blocks], 1.0 * (blocks[:, None] == blocks), [power]), log10_p
        )


def ld_factor(kind, variants, rng):
    """Rows of length 1 whose products are the LD."""
    places = np.arange(variants)
    if kind == "coalescent":
        return unit_rows(coalescent_dosages(500, 1000 * variants, int(rng.integers(1, 1000)))[:variants])
    if kind == "independent":
        return np.eye(variants)
    if kind == "ar1":
        return np.linalg.cholesky(rng.uniform(0.3, 0.95) ** np.abs(places - places[:, None]))
    block = np.cumsum(rng.random(variants) < 1 / 8)
    within = rng.uniform(0.2, 0.95, block[-1] + 1)[block] * (block == block[:, None])
    np.fill_diagonal(within, 1)
    return np.linalg.cholesky(within)


class PlainLaw:
    """The joint law of all powers under any LD, as far as plain draws show it."""

    POWERS = (1, 2, 3, 4, 8, math.inf)

    def __init__(self, factor, draws, rng):
        self.factor, self.draws = factor, draws
        single = np.linalg.qr(factor.T, "r").round(12).astype(np.float32)
        blocks = (rng.standard_normal((1000, len(single)), np.float32) @ single for _ in range(draws // 1000))
        values = np.hstack([self.statistics(z) for z in blocks])
        # Of each power, the draws in its top fiftieth, the largest first.
        self.tops = np.array([np.argsort(-row)[: draws // 50] for row in values])
        self.descending = np.take_along_axis(values, self.tops, axis=1)

    @staticmethod
    def statistics(z):
        square = z * z
        fourth = square * square
        sums = [part.sum(axis=-1) for part in (z, square, square * z, fourth, fourth * fourth)]
        return np.abs([*sums, square.max(axis=-1)])

    def hits(self, z, powers):
        """Those of the power that has the fewest."""
        observed = self.statistics(z)
        return min(np.count_nonzero(self.descending[row] >= observed[row]) for row in map(self.POWERS.index, powers))

    def cases(self, count, powers, rng, fewest_hits=400):
        """Genes with one to very many causal variants, whose effects grow until p is as small as was aimed at."""
        ld = self.factor @ self.factor.T
        for aim in np.exp(rng.uniform(math.log(fewest_hits), math.log(self.draws / 200), count)):
            while True:
                noise = self.factor @ rng.standard_normal(self.factor.shape[1])
                causal = rng.integers(len(ld), size=rng.choice([1, 1, 2, 4, 20]))
                signal, low, high = ld[causal].T @ rng.standard_normal(len(causal)), 0.0, 100.0
                for _ in range(20):
                    middle = (low + high) / 2
                    low, high = (middle, high) if self.hits(noise + middle * signal, powers) > aim else (low, middle)
                if aim <= (hits := self.hits(z := noise + low * signal, powers)) < 1.5 * aim:
                    break
            union = len(np.unique(self.tops[list(map(self.POWERS.index, powers)), :hits]))
            error = 1 / math.sqrt(hits) / math.log(10)
            yield Case(f"{len(ld)} variants", dt.AdaptiveSPU(z, ld, powers), math.log10(union / self.draws), error)


def equicorrelated(blocks):
    """The LD of independent blocks, each given as its size and the correlation within it."""
    return linalg.block_diag(*(np.where(np.eye(size), 1, within) for size, within in blocks))


def equicorrelated_tail(blocks, power, statistic, cells=800):
    """log10 p of an even power under that LD. No sum has terms of both signs, so it is good down to 1e-140."""

    def added(first, second):
        """The last cell holds all that is beyond the statistic."""
        total = np.convolve(first, second)
        total[cells + 1] = total[cells + 1 :].sum()
        return np.where(total > 1e-150, total, 0)[: cells + 2]

    def repeated(law, count):
        half = repeated(added(law, law), count // 2) if count > 1 else np.eye(1, cells + 2)[0]
        return added(half, law) if count % 2 else half

    def block(size, within):
        total, reach = 0, statistic ** (1 / power) + 4
        own, shared = np.linspace(-reach, reach, 20_001), np.arange(0.1, reach, 0.2)
        chances = special.softmax(-(own**2) / 2)
        for factor, chance in zip(shared, special.softmax(-(shared**2) / 2), strict=True):
            values = ((math.sqrt(within) * factor + math.sqrt(1 - within) * own) ** 2) ** (power // 2)
            low, share = np.divmod(np.minimum(values * cells / statistic, cells + 1), 1)
            law = np.bincount(np.append(low, low + 1).astype(int), (chances * [1 - share, share]).ravel(), cells + 3)
            total += chance * repeated(np.where(law > 1e-150, law, 0)[:-1], size)
        return total

    laws = (repeated(block(*kind), count) for kind, count in Counter(blocks).items())
    return math.log10(functools.reduce(added, laws)[-2:] @ [0.5, 1])


def equicorrelated_cases(count, seed):
    """Deep tails in which single variants and whole blocks of moderate LD are rivals."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        power, blocks = int(rng.choice([4, 6, 8])), []
        for size in rng.choice([8, 15, 30, 60], 2).tolist():
            blocks += [(size, rng.uniform(0.7, 1.3) * size ** (-2 / power))] * int(rng.integers(1, 180 // size + 1))
        ld, root = equicorrelated(blocks), rng.uniform(11, 22)
        hypothesis = dt.AdaptiveSPU(ld[-1] * root / (ld[-1] ** power).sum() ** (1 / power), ld, [power])
        yield Case(f"{blocks}", hypothesis, equicorrelated_tail(blocks, power, root**power), 0.003)
