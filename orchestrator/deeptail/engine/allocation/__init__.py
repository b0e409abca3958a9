"""Allocators: which hypotheses get the next draws."""
