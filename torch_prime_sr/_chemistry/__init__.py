"""Molecules: elements, geometries and XYZ files."""
