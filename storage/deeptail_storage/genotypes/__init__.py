"""Genotype files: their variants, their people and their dosages."""
