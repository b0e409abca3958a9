"""Gene locations, sets, masks and weights."""
