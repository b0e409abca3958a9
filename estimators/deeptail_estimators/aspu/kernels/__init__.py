"""Compiled loops of aSPU. Importing one loads numba, so callers import them where they use them."""
