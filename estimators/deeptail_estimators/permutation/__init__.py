"""Permutation nulls: the law of a statistic when a group is a random subset of all samples."""
