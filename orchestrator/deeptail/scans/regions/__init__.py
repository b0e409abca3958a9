"""``deeptail regions``: tests of groups of variants on individual genotypes."""
