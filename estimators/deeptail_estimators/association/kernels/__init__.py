"""Compiled loops of association tests. Importing one loads numba, so callers import them where they use them."""
