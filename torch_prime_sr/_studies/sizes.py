"""What is special about a scan over the sizes of a lattice."""

import math
from collections.abc import Sequence

from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.lattices import LatticeSystem


def scanned_crystal(config: Config, setting: str) -> Crystal | None:
    """Return a point's geometry if the scan varies it. A user's own problem may have a keyword `lattice` too."""
    return config.system.crystal if setting == "lattice" and isinstance(config.system, LatticeSystem) else None


def check_crystals(crystals: Sequence[Crystal]) -> None:
    """Refuse lattices that do not make a series of sizes."""
    if len(kinds := list(dict.fromkeys(crystal.kind for crystal in crystals))) > 1:
        raise ValueError(f"--vary lattice takes sizes of one kind, got {' and '.join(kinds)}. Make a scan for each.")
    if len({crystal.shape for crystal in crystals}) < len(crystals):
        raise ValueError("--vary lattice names one size twice. Give each size once.")


def lengths(crystals: Sequence[Crystal]) -> list[float]:
    """Return each lattice's linear size `L`, in unit cells: the geometric mean of the sides that the scan changes."""
    all_axes = range(len(crystals[0].shape))
    axes = [axis for axis in all_axes if len({crystal.shape[axis] for crystal in crystals}) > 1] or all_axes
    return [round(math.prod(crystal.shape[axis] for axis in axes) ** (1 / len(axes)), 9) for crystal in crystals]
