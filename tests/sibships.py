"""Simulated sibships, and the exact mixed model to compare with."""

import numpy as np


def sibships(rng, families, size, chromosomes, each, frequencies=None, fst=0.0):
    """Dosages (variants by people) of full siblings, with each variant's chromosome and each person's ancestry.

    Every ten variants are inherited together. With `fst`, the families are admixed between two populations.
    """
    count, people = chromosomes * each, families * size
    p = rng.uniform(0.1, 0.9, count) if frequencies is None else frequencies
    ancestry = rng.beta(0.4, 0.8, families)
    p = p[:, None] + np.outer(rng.standard_normal(count) * np.sqrt(2 * fst * p * (1 - p)), ancestry - 0.3)
    dosages = np.zeros((count, people), np.float32)
    for _ in range(2):
        first, second = (rng.random((2, count, families), np.float32) < p).repeat(size, axis=2)
        dosages += np.where((rng.random((count // 10, people)) < 0.5).repeat(10, axis=0), first, second)
    return dosages, np.arange(chromosomes).repeat(each), ancestry.repeat(size)


def polygenic(rng, dosages, heritability):
    genetic = rng.standard_normal(len(dosages)).astype(np.float32) @ dosages
    genetic = (genetic - genetic.mean()) / genetic.std()
    return np.sqrt(heritability) * genetic + np.sqrt(1 - heritability) * rng.standard_normal(len(genetic))


def exact_p(covariance, design):
    inverse = np.linalg.inv(covariance)
    image = inverse @ design
    return inverse - image @ np.linalg.solve(design.T @ image, image.T)
