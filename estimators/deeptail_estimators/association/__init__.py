"""Scores S = x'r under a shuffling of r: the null of burden tests, SKAT and SKAT-O."""
