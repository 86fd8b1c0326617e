"""Known ground-state energies."""

from dataclasses import dataclass

from torch_prime_sr._lattice import Lattice


@dataclass(frozen=True)
class Reference:
    """A ground-state energy, and where it comes from."""

    energy: float
    source: str


_VARBENCH = "exact; VarBench, Wu et al., Science 386, 296 (2024)"
_CHEN_HEYL = "Chen and Heyl, Nature Physics (2024), doi:10.1038/s41567-024-02566-1"

# By model, periodic shape, and the second coupling (h or J₂), all at J = 1 and in Pauli matrices.
_LATTICES: dict[tuple[str, tuple[int, ...], float], Reference] = {
    ("ising", (6, 6), 3.0): Reference(-115.232707303718, _VARBENCH),
    ("heisenberg", (20, 1), 0.0): Reference(-35.617546119506, _VARBENCH),
    ("heisenberg", (100, 1), 0.0): Reference(-177.2918283004, "exact; Bethe ansatz"),
    ("heisenberg", (4, 4), 0.0): Reference(-44.9139328, _VARBENCH),
    ("heisenberg", (6, 6), 0.0): Reference(-97.757589597236, _VARBENCH),
    ("heisenberg", (10, 10), 0.0): Reference(-268.62107, f"quantum Monte Carlo; as given by {_CHEN_HEYL}"),
}


def published_lattice_energy(model: str, lattice: Lattice, coupling: float, second: float) -> Reference | None:
    """Look up the ground state over all sectors, for exactly these bonds and this ratio of couplings."""
    for (name, (lx, ly), ratio), known in _LATTICES.items():
        same_model = name == model and coupling > 0 and abs(second / coupling - ratio) < 1e-12
        if same_model and lattice.n_sites == lx * ly and lattice == Lattice.square(lx, ly):
            return Reference(coupling * known.energy, known.source)
    return None
