"""Scores S = x'r under a shuffling of the residuals r: the null of burden tests, SKAT and SKAT-O."""
