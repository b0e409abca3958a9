"""Compiled loops of gene set enrichment. Importing one loads numba, so callers import them where they use them."""
