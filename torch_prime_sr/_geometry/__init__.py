"""Lattices, crystals, molecules and XYZ files."""
