"""Which state a file asks for, and which determinant its orbitals were made for."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from pyscf import fci, lo

from tests.cli.test_run import result
from tests.operators.integrals import by_symmetry, in_orbitals, mean_field, orbsym, write
from torch_prime_sr import Lattice, estimate_energy
from torch_prime_sr._systems.fcidump import _lowest_determinant
from torch_prime_sr.models import Backflow
from torch_prime_sr.operators import from_fcidump, number
from torch_prime_sr.samplers import FullSum, LatticeSampler

IMIDOGEN, STRETCHED = "N 0 0 0; H 0 0 1.04", "N 0 0 0; N 0 0 2"


@cache
def valence(spin=0):
    """Four electrons in NH's 3σ, 4σ and 1π. Its ground state is a triplet of the irrep 4, and its singlet of 1."""
    return by_symmetry(mean_field(IMIDOGEN, spin, "sto-3g", "C2v"), n_core=2)


def exact(isym, spin=0, root=0):
    integrals, irreps = valence(spin)
    solver, sizes = fci.direct_spin1_symm.FCI().set(verbose=0), (len(irreps), integrals.electrons)
    found = solver.kernel(*integrals[:2], *sizes, orbsym=irreps - 1, wfnsym=isym - 1, nroots=2)[0]
    return found[root] + integrals.constant


def file(path, isym, spin=0, first=1):
    integrals, irreps = valence(spin)
    return integrals.write(Path(path), orbsym(irreps - 1 + first, isym))


@pytest.mark.parametrize("isym", [2, 4])
def test_exact_energies_and_the_start_have_the_symmetry_that_is_asked_for(isym, tmp_path):
    hamiltonian = from_fcidump(file(tmp_path / "f", isym))
    assert hamiltonian.ground_state_energy() == pytest.approx(exact(isym))
    assert hamiltonian.level(1).energy == pytest.approx(exact(isym, root=1))
    counted = sum(number(hamiltonian.space, site) for site in range(4))
    assert (counted + 2 * hamiltonian).ground_state_energy() == pytest.approx(2 * exact(isym) + 4)
    energy, occupations = _lowest_determinant(hamiltonian)
    assert np.bitwise_xor.reduce(np.tile(valence()[1] - 1, 2)[occupations.numpy() > 0]) == isym - 1
    assert energy == pytest.approx(float(hamiltonian.connections.matrix_elements(occupations[None])[0]))


def test_the_default_isym_is_doubted_only_where_it_matters(tmp_path):
    path, lowest = tmp_path / "f", valence()[0].exact()
    with pytest.warns(UserWarning, match="another symmetry has a lower state"):
        assert from_fcidump(file(path, 1)).ground_state_energy() == pytest.approx(exact(1))
    assert from_fcidump(path, isym=1).ground_state_energy() == pytest.approx(exact(1))
    assert from_fcidump(path, isym=0).ground_state_energy() == pytest.approx(lowest)
    assert from_fcidump(file(path, 0)).ground_state_energy() == pytest.approx(lowest)
    # PySCF writes ISYM=1 for the triplet too, with either numbering of the orbitals.
    assert from_fcidump(file(path, 1, spin=2, first=0)).ground_state_energy() == pytest.approx(exact(4, spin=2))
    with pytest.warns(UserWarning, match="state with ISYM=4"):
        assert from_fcidump(file(path, 1, spin=2)).ground_state_energy() == pytest.approx(exact(4, spin=2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("ORBSYM=4*1,ISYM=2", "all its orbitals"),
        ("ORBSYM=1,2,3,4,ISYM=2", "do not fit"),
        ("ORBSYM=1,1,2,3,ISYM=5", "no state"),
    ],
)
def test_a_symmetry_that_cannot_be_had_is_not_passed_over(settings, message, tmp_path):
    with pytest.raises((ValueError, UserWarning), match=message):
        from_fcidump(valence()[0].write(tmp_path / "f", settings))


def test_a_projected_model_is_sampled_within_its_symmetry_and_any_other_is_doubted(tmp_path):
    hamiltonian = from_fcidump(file(tmp_path / "f", 2))
    model = Backflow(Lattice(4, []), 2, 2, 4, orbitals=torch.randn(2, 4, 2, dtype=torch.float64))
    assert "projected(model)" in hamiltonian.find_caveat(model)
    states = hamiltonian.basis_states()
    inside = np.bitwise_xor.reduce(np.tile(valence()[1] - 1, 2) * states.long().numpy(), axis=1) == 1
    sign, magnitude = model.signed(states)
    psi = inside * (sign * magnitude.exp()).detach().numpy()
    expected, projected = psi @ hamiltonian.to_sparse() @ psi / (psi @ psi), hamiltonian.projected(model)
    assert estimate_energy(projected, hamiltonian, FullSum(hamiltonian)).mean == pytest.approx(expected)
    sampled = estimate_energy(projected, hamiltonian, LatticeSampler(hamiltonian, 300, burn_in=100, seed=0), 10)
    assert abs(sampled.mean - expected) < 4 * sampled.error < 0.05


@pytest.mark.slow
def test_a_run_keeps_its_symmetry_and_one_stored_without_isym_keeps_having_none(cli):
    file("f", 2)
    assert cli("run fcidump f --steps 10 --width 4 --total-spin free --out new")[0] == 0
    found = result("new")
    assert found["reference"] == pytest.approx(exact(2))
    # The start is half triplet and half singlet. The ground state lies far below both.
    assert exact(2) < found["energy"] < exact(2, root=1)
    assert found["hartree_fock_energy"] is None
    assert cli("run fcidump f --steps 1 --width 4 --isym 0 --total-spin free --start-from new --out old")[0] == 0
    config = Path("old/config.yaml")
    config.write_text(re.sub(r"(isym|total_spin): .*\n", "", re.sub(r"version: \d+", "version: 3", config.read_text())))
    assert cli("resume old --steps 2")[0] == 0
    assert result("old")["reference"] == pytest.approx(valence()[0].exact())
    assert "allows every symmetry" in result("old")["caveat"]


@pytest.mark.parametrize(
    ("atoms", "spin", "group", "n_core"),
    [(IMIDOGEN, 2, "C2v", 0), ("C 0 0 0; H 0 0 1.12", 1, "C2v", 0), (STRETCHED, 0, "D2h", 2), (STRETCHED, 0, "D2h", 4)],
)
def test_the_start_is_hartree_fock_in_any_order_of_the_orbitals(atoms, spin, group, n_core, tmp_path):
    field = mean_field(atoms, spin, "sto-3g", group)
    backwards = field.mo_coeff[:, [*range(n_core), *reversed(range(n_core, field.mol.nao))]]
    for integrals in (by_symmetry(field, n_core)[0], in_orbitals(field, backwards, n_core)):
        hamiltonian = from_fcidump(integrals.write(tmp_path / "f"))
        assert _lowest_determinant(hamiltonian)[0] == pytest.approx(field.e_tot, abs=1e-7)
        assert hamiltonian.start.is_hartree_fock


@pytest.mark.parametrize(
    ("settings", "levels"), [("ORBSYM=1,5,OCC=0,0,0,0,1", []), ("", ["0.2 1 0 0 0", "-0.1 2 0 0 0"])]
)
def test_the_file_decides_between_two_solutions(settings, levels, tmp_path):
    field = mean_field("H 0 0 0; H 0 0 3", 0, "sto-3g", "D2h")
    integrals, antibonding = in_orbitals(field, field.mo_coeff), field.make_rdm1(mo_occ=np.array([0, 2]))
    start = from_fcidump(write(tmp_path / "f", integrals.header(settings), *integrals.blocks(), levels)).start
    assert start.energy == pytest.approx(field.energy_tot(antibonding))


@pytest.mark.parametrize("length", [1.0, 8.0])
def test_atomic_orbitals_have_no_hartree_fock_determinant(length, tmp_path):
    field = mean_field(f"H 0 0 0; H 0 0 {length}")
    start = from_fcidump(in_orbitals(field, lo.orth.lowdin(field.get_ovlp())).write(tmp_path / "f")).start
    assert (start.is_hartree_fock, start.occupations.sum(0).tolist()) == (False, [1, 1])
