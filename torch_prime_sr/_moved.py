"""The names that modules had in earlier releases, under which pickles look for their classes."""

import sys
from importlib import import_module

_MOVED = {
    "_chemistry": "_geometry",
    "_chemistry.molecule": "_geometry.molecule",
    "_crystal": "_geometry.crystal",
    "_lattice": "_geometry.lattice",
    "_estimate": "_estimates.loop",
    "_statistics": "_estimates.statistics",
    **{f"_{name}": f"_runtime.{name}" for name in ("memory", "precision", "products", "ranks")},
}


def register_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules.setdefault(f"torch_prime_sr.{old}", import_module(f"torch_prime_sr.{new}"))
