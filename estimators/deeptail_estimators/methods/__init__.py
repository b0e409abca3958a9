"""Estimators, one module each."""
