"""The names that modules had in earlier releases, under which pickles look for their classes."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "_chemistry": "_geometry",
    "_chemistry.molecule": "_geometry.molecule",
    "_crystal": "_geometry.crystal",
    "_lattice": "_geometry.lattice",
    "_estimate": "_estimates.loop",
    "_statistics": "_estimates.statistics",
    **{f"_{name}": f"_runtime.{name}" for name in ("memory", "precision", "products", "ranks")},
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
