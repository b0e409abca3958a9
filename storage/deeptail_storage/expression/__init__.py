"""Expression matrices, the groups of their samples, and ranked lists."""
