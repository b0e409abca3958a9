"""Tails of |Σ z^γ| under LD of high rank. No code is shared with deeptail."""

import math

import numpy as np
from scipy import stats

import deeptail as dt
from tests.cases import Case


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
