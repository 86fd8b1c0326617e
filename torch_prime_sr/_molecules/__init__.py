"""The mean field of a molecule: finding it with PySCF, reading one that the user has, and giving it cusps."""
