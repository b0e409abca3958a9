"""GWAS summary statistics, and matching them to a panel."""
