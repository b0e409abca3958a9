"""``deeptail compare``: a permutation test of each gene."""
