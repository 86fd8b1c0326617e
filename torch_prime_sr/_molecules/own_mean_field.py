"""The user's own mean field: a PySCF object, or the checkpoint file that one has written."""

import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_prime_sr._molecules.hartree_fock import new_solver
from torch_prime_sr._molecules.mean_field import MOST_DETERMINANTS, SMALLEST_WEIGHT, MeanField
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.stored_root import stored_vector

_KINDS = "RHF, ROHF, UHF, RKS, ROKS, UKS, CASCI or CASSCF"
_CONVERGE = "Raise its max_cycle, or use .newton(), and run it again."
# In Bohr: the rounding of a geometry that was typed twice.
_SAME_PLACE = 2e-4
# In Hartree. Fitted integrals change an energy by less, and any density functional by more.
_SAME_ENERGY = 2e-3
_LARGEST_GRADIENT = 5e-3

_Root = tuple[tuple[int, ...], Any]
"""The active electrons of each spin, and a CI vector."""


def from_object(molecule: Molecule, solver: Any) -> MeanField:
    """Return the determinants of a solver that has been run. It is not changed."""
    from pyscf import mcscf, scf

    if not isinstance(solver, scf.hf.SCF | mcscf.casci.CASBase):
        raise TypeError(
            f"mean_field must be PySCF's {_KINDS} after its run, or the path of its chkfile, got "
            f"{type(solver).__name__}."
        )
    name = type(solver).__name__
    _check_atoms(molecule, solver.mol)
    is_active = isinstance(solver, mcscf.casci.CASBase)
    if (solver.ci if is_active else solver.mo_coeff) is None:
        raise ValueError(f"This {name} has not been run. Call its run() first.")
    if is_active:
        _check_restricted(f"This {name}", solver.mo_coeff)
    if not np.all(solver.converged):
        raise ValueError(f"This {name} did not converge. {_CONVERGE}")
    if is_active:
        counts, vector = _first_root(molecule, _roots_of(solver))
        return _active_space(molecule, solver.mol, solver.mo_coeff, solver.ncore, solver.ncas, counts, vector)
    return _determinant(molecule, solver.mol, solver.mo_coeff, solver.mo_occ, name)[0]


def from_file(molecule: Molecule, path: str | os.PathLike[str]) -> MeanField:
    """Return the determinants in a checkpoint file. A CASSCF's go before those of its Hartree-Fock start."""
    from pyscf import lib

    cure = "Write one by setting mean_field.chkfile = 'FILE.chk' before mean_field.run()."
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no orbital file {file}. {cure}")
    try:
        mole = _stored_mole(json.loads(lib.chkfile.load(str(file), "mol")))
        active, single = (lib.chkfile.load(str(file), key) for key in ("mcscf", "scf"))
        orbitals, energy = (active or single)["mo_coeff"], float((active or single)["e_tot"])
        sizes: Any = (int(np.max(active["ncore"])), int(active["ncas"])) if active else single["mo_occ"]
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{file} cannot be read as a PySCF checkpoint with a basis and orbitals. {cure}") from error
    _check_atoms(molecule, mole)
    if active:
        _check_restricted(f"The active space in {file}", orbitals)
        _check_orbitals(mole, orbitals)
        counts = tuple(map(int, np.ravel(active.get("nelecas", np.array(mole.nelec) - sizes[0]))))
        if (vectors := active.get("ci")) is None:  # PySCF stores them only on request.
            _check_electrons(molecule, [sizes[0] + count for count in counts])
            vector = stored_vector(file, mole, active, counts)
        else:
            counts, vector = _first_root(molecule, _stored_roots(vectors, sizes[1], counts))
        return _active_space(molecule, mole, orbitals, sizes[0], sizes[1], counts, vector)
    field, gradient = _determinant(molecule, mole, orbitals, sizes, f"the orbitals of {file.name}")
    # The file does not say whether it converged, nor which functional it had. For Hartree-Fock it shows.
    if abs(field.hartree_fock_energy - energy) < _SAME_ENERGY and gradient > _LARGEST_GRADIENT:
        raise ValueError(f"The mean field in {file} did not converge: its gradient is {gradient:.2g}. {_CONVERGE}")
    return field


def _roots_of(solver: Any) -> list[_Root]:
    """An average over spins has a CI solver for each, which may have another spin than the active space names."""
    vectors, total, roots = _listed(solver.ci), sum(solver.nelecas), list[_Root]()
    for part in getattr(solver.fcisolver, "fcisolvers", [solver.fcisolver]):
        is_mixed = part is not solver.fcisolver and getattr(part, "spin", None) is not None
        excess = part.spin if is_mixed else solver.nelecas[0] - solver.nelecas[1]
        own = vectors[len(roots) :][: getattr(part, "nroots", 1)]
        roots += [(((total + excess) // 2, (total - excess) // 2), vector) for vector in own]
    return roots


def _stored_roots(vectors: Any, n_active: int, counts: tuple[int, ...]) -> list[_Root]:
    """A file does not give each root's spin, but the shape of its vector does."""
    splits = [counts, *((up, sum(counts) - up) for up in range(sum(counts), -1, -1))]
    by_shape = {tuple(math.comb(n_active, count) for count in split): split for split in reversed(splits)}
    return [(by_shape.get(np.shape(vector), counts), vector) for vector in _listed(vectors)]


def _listed(vectors: Any) -> list[Any]:
    if isinstance(vectors, dict):
        return [vectors[key] for key in sorted(vectors, key=lambda key: (len(key), key))]
    return list(vectors) if isinstance(vectors, list | tuple) or np.ndim(vectors) == 3 else [vectors]


def _first_root(molecule: Molecule, roots: list[_Root]) -> _Root:
    """Return the first with the molecule's spin, if any has it."""
    return next((root for root in roots if abs(root[0][0] - root[0][1]) + 1 == molecule.multiplicity), roots[0])


def _check_restricted(subject: str, orbitals: Any) -> None:
    if np.ndim(orbitals) != 2:
        raise ValueError(
            f"{subject} has other orbitals for each spin. Run CASCI or CASSCF on RHF or ROHF orbitals, or give the "
            "UHF itself."
        )


def _stored_mole(stored: dict[str, Any]) -> Any:
    """Build it from its tables. PySCF's own reader would evaluate text from the file as Python."""
    from pyscf import gto

    if "a" in stored or stored.get("_pseudo"):
        raise ValueError("A periodic cell.")
    atoms = [(str(label), [float(each) for each in position]) for label, position in stored["_atom"]]
    tables = {name: {label: [*each] for label, each in stored.get(f"_{name}", {}).items()} for name in ("basis", "ecp")}
    settings = {name: int(stored.get(name) or 0) for name in ("charge", "spin", "cart")}
    return gto.M(atom=atoms, unit="Bohr", verbose=0, **tables, **settings)


def _check_atoms(molecule: Molecule, mole: Any) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Any doubts have been raised about `molecule` already.
        theirs = Molecule.from_pyscf(mole)
    cure = "Compute the mean field for this molecule, or make the molecule from it with Molecule.from_pyscf."
    if theirs.symbols != molecule.symbols:
        atoms = " ".join(theirs.symbols), " ".join(molecule.symbols)
        raise ValueError("The mean field has the atoms {}, and the molecule {}. ".format(*atoms) + cure)
    shifts = (theirs.positions - molecule.positions).norm(dim=1)
    if shifts.max() > _SAME_PLACE:
        atom, shift = int(shifts.argmax()) + 1, float(shifts.max())
        raise ValueError(f"The mean field is of another geometry: its atom {atom} is {shift:.3g} Bohr away. {cure}")
    if theirs.pseudopotentials != molecule.pseudopotentials:
        raise ValueError(f"The mean field has other pseudopotentials than the molecule. Give both the same ecp. {cure}")


def _check_electrons(molecule: Molecule, counts: list[int]) -> None:
    found = molecule.charge + molecule.n_electrons - sum(counts), abs(counts[0] - counts[1]) + 1
    for name, theirs in zip(("charge", "multiplicity"), found, strict=True):
        if theirs != (ours := getattr(molecule, name)):
            raise ValueError(
                f"The mean field has {name} {theirs}, and the molecule {ours}. Give the molecule {name} {theirs}, or "
                f"compute the mean field with charge={molecule.charge} and spin={molecule.multiplicity - 1}."
            )


def _check_orbitals(mole: Any, orbitals: Any) -> None:
    if np.iscomplexobj(orbitals) or np.shape(orbitals)[-2] != mole.nao or not np.isfinite(orbitals).all():
        raise ValueError(f"The mean field's orbitals are not real ones of one spin each, in its basis. Use {_KINDS}.")


def _determinant(molecule: Molecule, mole: Any, orbitals: Any, filling: Any, name: str) -> tuple[MeanField, float]:
    """Return it with the length of its Hartree-Fock gradient."""
    orbitals, filling = np.asarray(orbitals), np.asarray(filling)
    _check_orbitals(mole, orbitals)
    if np.abs(filling - filling.round()).max() > 1e-3:
        raise ValueError("The mean field has fractional occupations. Compute it without smearing or frac_occ.")
    is_restricted = orbitals.ndim == 2
    if is_restricted:
        orbitals, filling = np.stack([orbitals] * 2), np.stack([filling, filling - 1])
    occupied = sorted((each[:, kept] for each, kept in zip(orbitals, filling > 0.5, strict=True)), key=_fewest_last)
    _check_electrons(molecule, [each.shape[1] for each in occupied])
    energy, highest, commutators = _hartree_fock(mole, occupied)
    gradient = np.linalg.norm(commutators.sum(0) if is_restricted else commutators)
    return MeanField.single(mole, occupied, highest, energy, name), float(gradient)


def _fewest_last(orbitals: Any) -> int:
    return -int(orbitals.shape[1])


def _hartree_fock(mole: Any, occupied: list[Any]) -> tuple[float, float, Any]:
    """Return a determinant's energy, its highest level, and each spin's `F D S − S D F`."""
    from pyscf import scf

    mole = mole.copy().set(verbose=0, symmetry=False)
    solver = new_solver(mole) if mole.nelectron > 1 else scf.uhf.UHF(mole)
    densities = np.stack([each @ each.T for each in occupied])
    fields = solver.get_veff(mole, densities)
    focks = solver.get_hcore() + fields
    levels = [np.linalg.eigvalsh(each.T @ fock @ each) for each, fock in zip(occupied, focks, strict=True)]
    products = focks @ densities @ solver.get_ovlp()
    energy = solver.energy_tot(densities, vhf=fields)
    return float(energy), float(np.concatenate(levels).max()), products - products.transpose(0, 2, 1)


def _active_space(
    molecule: Molecule, mole: Any, orbitals: Any, n_core: Any, n_active: int, counts: Any, vector: Any
) -> MeanField:
    """Return the leading determinants of a CI vector."""
    from pyscf.fci import cistring

    _check_orbitals(mole, orbitals := np.asarray(orbitals))
    strings = [np.asarray(cistring.gen_occslst(range(n_active), count)) for count in counts]
    if np.size(vector) != len(strings[0]) * len(strings[1]):
        raise ValueError("This active space has no plain CI vector. Use CASSCF's own solver.")
    _check_electrons(molecule, [n_core + count for count in counts])
    sizes = np.abs(weights := np.ravel(vector))
    order = np.argsort(-sizes, kind="stable")
    # Determinants of equal weight are partners in spin or in space, so none is kept without the others.
    first_left_out = sizes[order[MOST_DETERMINANTS]] if len(order) > MOST_DETERMINANTS else 0
    cut = max(SMALLEST_WEIGHT * sizes.max(), 1.01 * first_left_out)
    order = order[sizes[order] >= cut] if sizes.max() >= cut else order[:MOST_DETERMINANTS]
    core = np.tile(np.arange(n_core), (len(order), 1))
    picks = np.divmod(order, len(strings[1]))
    occupied = [np.hstack([core, n_core + each[pick]]) for each, pick in zip(strings, picks, strict=True)]
    occupied.sort(key=_fewest_last)
    energy, highest, _ = _hartree_fock(mole, [orbitals[:, each[0]] for each in occupied])
    name = f"{len(order)} determinants of an active space of {sum(counts)} electrons in {n_active} orbitals"
    return MeanField(mole, [orbitals[:, : n_core + n_active]] * 2, occupied, weights[order], highest, energy, name)
