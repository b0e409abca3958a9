"""``deeptail genes``: gene tests on summary statistics."""
