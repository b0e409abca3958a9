"""Genotypes with the LD of a coalescent with recombination."""

import msprime
import numpy as np


def coalescent_dosages(people, bases, seed, least_frequency=0.0125):
    """A row for each variant, about 2 for each kilobase."""
    ancestry = msprime.sim_ancestry(
        people, sequence_length=bases, recombination_rate=1e-8, population_size=10_000, random_seed=seed
    )
    alleles = msprime.sim_mutations(ancestry, 1.25e-8, random_seed=seed).genotype_matrix().clip(max=1).astype(np.int8)
    dosages = alleles[:, ::2] + alleles[:, 1::2]
    frequencies = dosages.mean(axis=1) / 2
    return dosages[np.minimum(frequencies, 1 - frequencies) > least_frequency]


def unit_rows(dosages):
    """Rows whose products are the correlations."""
    centred = dosages - dosages.mean(axis=1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)
