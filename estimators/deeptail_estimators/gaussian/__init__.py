"""Tails of normal vectors: quadratic forms, ratios, and statistics that users write."""
