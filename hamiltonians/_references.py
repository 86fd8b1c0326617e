"""Known ground-state energies."""

import math
from collections.abc import Sequence
from itertools import combinations

from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.pseudopotentials import is_tabulated
from torch_prime_sr.operators._hamiltonian import Reference as Reference

_DATA_SET = "VarBench, Wu et al., Science 386, 296 (2024)"
_VARBENCH = f"exact; {_DATA_SET}"
_CHEN_HEYL = "Chen and Heyl, Nature Physics (2024), doi:10.1038/s41567-024-02566-1"
# From the Ising cases of benchmarks/gfmc_accuracy.py.
_OWN_GFMC = "Green's function Monte Carlo, with an error bar of {}; not published, but from this library"

# By model, periodic lattice, and the second coupling (h or J₂), all at J = 1 and in Pauli matrices.
_LATTICES: dict[tuple[str, str, tuple[int, int], float], Reference] = {
    ("ising", "square", (6, 6), 3.0): Reference(-115.232707303718, _VARBENCH),
    ("ising", "square", (10, 10), 2.0): Reference(-251.13063, _OWN_GFMC.format("0.00011")),
    ("ising", "square", (10, 10), 3.0): Reference(-319.61520, _OWN_GFMC.format("0.00016")),
    ("ising", "square", (10, 10), 4.0): Reference(-413.384126, _OWN_GFMC.format("0.000012")),
    ("heisenberg", "square", (20, 1), 0.0): Reference(-35.617546119506, _VARBENCH),
    ("heisenberg", "square", (100, 1), 0.0): Reference(-177.2918283004, "exact; Bethe ansatz"),
    ("heisenberg", "square", (4, 4), 0.0): Reference(-44.9139328, _VARBENCH),
    ("heisenberg", "square", (6, 6), 0.0): Reference(-97.757589597236, _VARBENCH),
    ("heisenberg", "square", (10, 10), 0.0): Reference(-268.62107, f"quantum Monte Carlo; as given by {_CHEN_HEYL}"),
    ("heisenberg", "square", (4, 4), 0.5): Reference(-33.831693405579, _VARBENCH),
    ("heisenberg", "square", (6, 6), 0.5): Reference(-72.548590160286, _VARBENCH),
    ("heisenberg", "square", (6, 6), 0.4): Reference(-76.283280827996, _VARBENCH),
    ("heisenberg", "square", (6, 6), 0.7): Reference(-76.320176597454, _VARBENCH),
    ("heisenberg", "square", (8, 8), 0.5): Reference(-127.73465, f"variational, an upper bound; {_DATA_SET}"),
    ("heisenberg", "square", (10, 10), 0.5): Reference(-199.07684, f"variational, an upper bound; {_CHEN_HEYL}"),
    ("heisenberg", "triangular", (4, 4), 0.0): Reference(-34.222059670065, _VARBENCH),
    ("heisenberg", "triangular", (6, 6), 0.0): Reference(-80.693768961243, _VARBENCH),
    ("heisenberg", "kagome", (2, 3), 0.0): Reference(-32.193083094165, _VARBENCH),
    ("heisenberg", "kagome", (4, 4), 0.0): Reference(-84.231148254, _VARBENCH),
}


def published_lattice_energy(model: str, lattice: Lattice, coupling: float, second: float) -> Reference | None:
    """Look up the ground state over all sectors, for exactly these bonds and this ratio of couplings."""
    for (name, kind, (lx, ly), ratio), known in _LATTICES.items():
        same_model = name == model and coupling > 0 and abs(second / coupling - ratio) < 1e-12
        n_sites = Crystal(kind, (lx, ly), True).n_sites
        if not (same_model and lattice.n_sites == n_sites and lattice == (listed := getattr(Lattice, kind)(lx, ly))):
            continue
        if name == "ising" or ratio == 0 or lattice.next_bonds == listed.next_bonds:
            return Reference(coupling * known.energy, known.source)
    return None


_DAGOTTO = "Dagotto et al., Phys. Rev. B 45, 10741"
_DIAGONALISED = "exact; a published diagonalisation, quoted at second hand"
# On the periodic 4×4 lattice, by the electrons of each spin and U / t, in units of t.
_HUBBARD: dict[tuple[tuple[int, ...], float], Reference] = {
    ((5, 5), 4.0): Reference(-19.580937525419, _VARBENCH),
    ((5, 5), 8.0): Reference(-17.510366694879, _VARBENCH),
    ((7, 7), 8.0): Reference(-11.868835569564, f"exact; from Quantax's examples, and {_DAGOTTO}"),
    ((8, 8), 4.0): Reference(-13.62185, f"exact; {_DAGOTTO}"),
    ((6, 6), 4.0): Reference(-17.72958, _DIAGONALISED),
    ((7, 7), 4.0): Reference(-15.74459, _DIAGONALISED),
    ((6, 6), 8.0): Reference(-14.92531, _DIAGONALISED),
    ((8, 8), 8.0): Reference(-8.46888, _DIAGONALISED),
}


def published_hubbard_energy(
    lattice: Lattice, hopping: float, interaction: float, n_particles: tuple[int, ...]
) -> Reference | None:
    """Look up the ground state. On a bipartite lattice it does not depend on the sign of the hopping."""
    known = _HUBBARD.get((n_particles, round(interaction / abs(hopping), 12))) if hopping else None
    return Reference(abs(hopping) * known.energy, known.source) if known and lattice == Lattice.square(4) else None


_CHAKRAVORTY = "estimated exact; Chakravorty et al., Phys. Rev. A 47, 3649"
_PACHUCKI = "exact; Pachucki, Phys. Rev. A 82, 032509"
_PFAU = "Pfau et al. (2020)"

# By sorted elements, bond length in Bohr and multiplicity, for neutral systems, in Hartree.
_MOLECULES: dict[tuple[str, float, int], Reference] = {
    ("He", 0, 1): Reference(-2.903724377, "exact; Korobov, Phys. Rev. A 66, 024501"),
    ("Li", 0, 2): Reference(-7.47806032, "exact; Puchalski and Pachucki, Phys. Rev. A 73, 022503"),
    ("Be", 0, 1): Reference(-14.66736, _CHAKRAVORTY),
    ("B", 0, 2): Reference(-24.65391, _CHAKRAVORTY),
    ("C", 0, 3): Reference(-37.8450, _CHAKRAVORTY),
    ("N", 0, 4): Reference(-54.5892, _CHAKRAVORTY),
    ("O", 0, 3): Reference(-75.0673, _CHAKRAVORTY),
    ("F", 0, 2): Reference(-99.7339, _CHAKRAVORTY),
    ("Ne", 0, 1): Reference(-128.9376, _CHAKRAVORTY),
    ("H H", 1.2, 1): Reference(-1.164935243, _PACHUCKI),
    ("H H", 1.4, 1): Reference(-1.174475714, _PACHUCKI),
    ("H H", 2.0, 1): Reference(-1.138132957, _PACHUCKI),
    ("H H", 3.0, 1): Reference(-1.057326269, _PACHUCKI),
    ("H H", 4.0, 1): Reference(-1.016390253, _PACHUCKI),
    ("H Li", 3.015, 1): Reference(-8.070548, f"exact; Cencek and Rychlewski (2000), as quoted by {_PFAU}"),
    ("N N", 2.068, 1): Reference(-109.5423, f"estimated exact; Filippi and Umrigar (1996), as quoted by {_PFAU}"),
    ("C O", 2.173, 1): Reference(-113.3255, f"CCSD(T)/CBS; {_PFAU}"),
}
_ANNABERDIYEV = "estimated exact for ccECP; Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020)"
_WITH_CCECP: dict[tuple[str, float, int], Reference] = {
    ("C", 0, 3): Reference(-5.4175, _ANNABERDIYEV),
    ("N", 0, 4): Reference(-9.76600, _ANNABERDIYEV),
    ("O", 0, 3): Reference(-15.8844, _ANNABERDIYEV),
    ("Si", 0, 3): Reference(-3.76207, _ANNABERDIYEV),
}
_WATER = [("O", (0, 0, 0)), ("H", (0, 1.4305, 1.1072)), ("H", (0, -1.4305, 1.1072))]
# Neutral singlets: their atoms in Bohr, and whether all of those have ccECP. Water has 0.9572 Å and 104.52°.
_POLYATOMIC = (
    (
        _WATER,
        False,
        Reference(-76.438, "estimated exact, to 3 mHa; Feller, Boyle and Davidson, J. Chem. Phys. 86, 3424"),
    ),
    (_WATER, True, Reference(-17.2539, "variational, an upper bound; FiRE, arXiv:2504.06087")),
    (
        [("H", (0, 0, 1.8 * index)) for index in range(10)],
        False,
        Reference(-5.6655, "MRCI+Q at the basis limit; Motta et al., Phys. Rev. X 7, 031059"),
    ),
)
# The levels above helium's ground state, with one electron of each spin.
_HELIUM_LEVELS = (
    Reference(-2.175229378, "exact, 2³S; Drake, and Korobov"),
    Reference(-2.145974046, "exact, 2¹S; Drake, and Korobov"),
)
# Allows for a length rounded in ångström, and moves none of these energies by more than 0.11 mHa.
_LENGTH_TOLERANCE = 1e-3


def published_molecule_energy(molecule: Molecule) -> Reference | None:
    """Look up a molecule, wherever it stands and however it is turned."""
    if len(molecule.symbols) > 2:
        return _polyatomic_energy(molecule)
    table, cores = _MOLECULES, molecule.pseudopotentials
    if any(cores):
        table = _WITH_CCECP if cores[0] and is_tabulated(cores[0], "ccecp", molecule.symbols[0]) else {}
    elif len(molecule.symbols) == molecule.n_electrons == 1:
        return Reference(-0.5 * float(molecule.charges[0]) ** 2, "exact; closed form")
    length = float((molecule.positions[0] - molecule.positions[-1]).norm())
    wanted = " ".join(sorted(molecule.symbols)), molecule.multiplicity, molecule.charge
    for (elements, known_length, multiplicity), known in table.items():
        if (elements, multiplicity, 0) == wanted and abs(length - known_length) < _LENGTH_TOLERANCE:
            return known
    return None


def _polyatomic_energy(molecule: Molecule) -> Reference | None:
    ours = _sorted_pairs(list(zip(molecule.symbols, molecule.positions.tolist(), strict=True)))
    cores = list(zip(molecule.pseudopotentials, molecule.symbols, strict=False))
    for atoms, has_cores, known in _POLYATOMIC if (molecule.charge, molecule.multiplicity) == (0, 1) else ():
        theirs = _sorted_pairs(atoms)
        # These lie at a minimum, or nearly, where the energy depends less on the lengths.
        is_alike = len(ours) == len(theirs) and all(
            a[0] == b[0] and abs(a[1] - b[1]) < 3 * _LENGTH_TOLERANCE for a, b in zip(ours, theirs, strict=True)
        )
        if (
            is_alike
            and bool(cores) == has_cores
            and all(core and is_tabulated(core, "ccecp", each) for core, each in cores)
        ):
            return known
    return None


def _sorted_pairs(atoms: Sequence[tuple[str, Sequence[float]]]) -> list[tuple[list[str], float]]:
    return sorted((sorted([a, b]), math.dist(x, y)) for (a, x), (b, y) in combinations(atoms, 2))


def published_molecule_level(molecule: Molecule, n_below: int) -> Reference | None:
    """Look up the level that has `n_below` states under it."""
    is_helium = (molecule.symbols, molecule.charge, molecule.multiplicity) == (("He",), 0, 1)
    is_listed = is_helium and not molecule.pseudopotentials and 0 < n_below <= len(_HELIUM_LEVELS)
    return _HELIUM_LEVELS[n_below - 1] if is_listed else None
