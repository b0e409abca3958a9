"""The machinery of gene set enrichment: the ranked list, and the ways into the tail of its random sets."""
