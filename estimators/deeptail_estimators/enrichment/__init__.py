"""Gene set enrichment: the ranked list, and the estimation of the tail of its random sets."""
