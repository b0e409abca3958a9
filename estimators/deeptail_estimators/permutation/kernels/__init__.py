"""Compiled loops of permutation tests. Importing one loads numba, so callers import them where they use them."""
