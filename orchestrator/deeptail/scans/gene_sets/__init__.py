"""``deeptail sets`` and ``deeptail gsea``: tests of gene sets."""
