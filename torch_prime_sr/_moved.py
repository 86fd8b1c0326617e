"""The names that modules had in earlier releases, under which pickles look for their classes."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    **dict.fromkeys(("_chemistry", "_geometry"), "_molecules"),
    **{f"{old}.molecule": "_molecules.molecule" for old in ("_chemistry", "_geometry")},
    **{f"{old}{name}": f"_lattices.{name}" for old in ("_", "_geometry.") for name in ("crystal", "lattice")},
    **{
        f"{old}{name}": f"_devices.{name}"
        for old in ("_", "_runtime.")
        for name in ("memory", "precision", "products", "ranks")
    },
    **{f"hamiltonians._{name}_sum": "operators._stored" for name in ("pauli", "fermion")},
    "_geometry.pseudopotentials": "_molecules.pseudopotentials",
    "models._ferminet_layers": "models._ferminet.layers",
    "models._slater": "models._backflow.slater",
    "_estimate": "_estimates.loop",
    "_statistics": "_estimates.statistics",
    "_runtime": "_devices",
    "_runtime.errors": "_input.errors",
}


class _OldNames:
    """A finder and loader that answers an old name with the module of today."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        is_ours = package == "torch_prime_sr" and old in _MOVED
        return ModuleSpec(name, self) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        package, _, old = module.__name__.partition(".")
        sys.modules[module.__name__] = import_module(f"{package}.{_MOVED[old]}")


def register_old_names() -> None:
    # First, or the old name of a package would lead the usual finder to load its modules a second time.
    sys.meta_path.insert(0, _OldNames())
