"""Atoms and molecules: their files, pseudopotentials and mean fields."""
