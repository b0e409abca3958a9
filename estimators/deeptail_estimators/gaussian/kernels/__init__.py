"""Compiled loops of normal tails. Importing one loads numba, so callers import them where they use them."""
