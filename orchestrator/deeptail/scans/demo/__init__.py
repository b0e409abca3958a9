"""``deeptail demo``: synthetic studies with planted genes."""
