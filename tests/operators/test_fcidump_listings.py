"""The ways in which a file can list its integrals, and leave some out."""

import random
from itertools import permutations

import numpy as np
import pytest

from tests.operators.integrals import Dense, in_orbitals, mean_field, plane_waves, with_definite_lz, write
from torch_prime_sr.operators import from_fcidump

PICKS = {
    "the last order": lambda orders: orders[-1:],
    "any order": lambda orders: [random.Random(str(orders)).choice(orders)],
    "every order": lambda orders: orders,
    "packed pairs": lambda orders: [(i, j, k, m) for i, j, k, m in orders if i >= j and k >= m],
    "pairs in opposite orders": lambda orders: [next((i, j, k, m) for i, j, k, m in orders if i >= j and k <= m)],
}
HYDROGEN = "H 0 0 0; H 0 0 0.74"


def canonical(*arguments):
    return in_orbitals(field := mean_field(*arguments), field.mo_coeff)


def coulomb(transfers):
    return (transfers != 0) * 0.31 / np.maximum(transfers**2, 1)


@pytest.mark.parametrize("atoms", [HYDROGEN, "H 0 0 0; H 0 0 1; H 0 1.3 0; H 0 1.3 1", "Be"])
def test_real_orbitals_are_read_in_every_listing(atoms, tmp_path):
    exact = (integrals := canonical(atoms)).exact()
    for name, pick in PICKS.items():
        found = from_fcidump(integrals.write(tmp_path / "f", pick=pick)).ground_state_energy()
        assert found == pytest.approx(exact, abs=1e-8), name


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: with_definite_lz("Be"), ""),
        (lambda: with_definite_lz("Be"), "SYMLZ=2*0,-1,0,1,"),
        (lambda: plane_waves(np.arange(-1, 2), coulomb, (1, 1)), ""),
        (lambda: plane_waves(np.arange(-1, 3), np.ones_like, (2, 2), period=4), ""),
    ],
    ids=["Lz", "stated Lz", "electron gas", "Hubbard ring"],
)
def test_complex_orbitals_are_read_in_every_listing(make, settings, tmp_path):
    exact = (integrals := make()).exact()
    for name in ("the last order", "any order", "every order"):
        found = from_fcidump(integrals.write(tmp_path / "f", settings, pick=PICKS[name], fold=4)).ground_state_energy()
        assert found == pytest.approx(exact, abs=1e-8), name


def test_two_plane_waves_look_like_a_dimers_real_orbitals_until_the_header_tells(tmp_path):
    waves, dimer = (plane_waves(np.arange(2), np.ones_like, (1, 1), period) for period in (1000, 2))
    assert dimer.exact() < waves.exact() - 0.05
    with pytest.warns(UserWarning, match="PERMSYM"):
        from_fcidump(waves.write(tmp_path / "f", fold=4))
    for fold, integrals in ((4, waves), (8, dimer)):
        found = from_fcidump(waves.write(tmp_path / "f", f"PERMSYM={fold}", fold=4)).ground_state_energy()
        assert found == pytest.approx(integrals.exact())


def test_a_stray_line_does_not_make_real_orbitals_complex(tmp_path):
    integrals = canonical(HYDROGEN, 0, "6-31g")
    with pytest.raises(ValueError, match="inconsistent with an earlier"):
        from_fcidump(write(tmp_path / "f", integrals.header(), ["0.5 1 2 2 1"], *integrals.blocks()))


def test_a_molecules_file_is_doubted_wherever_it_is_cut(tmp_path):
    integrals = canonical("H 0 0 0; H 0 0 1; H 0 1.1 1.3", 1)
    for blocks in permutations(integrals.blocks()):
        lines = [line for block in blocks for line in block]
        from_fcidump(write(tmp_path / "f", integrals.header(), lines))
        for n_kept in range(len(lines)):
            with pytest.raises((ValueError, UserWarning), match="truncated"):
                from_fcidump(write(tmp_path / "f", integrals.header(), lines[:n_kept]))


def on_sites(levels, interactions):
    two = np.zeros((3,) * 4)
    two[(range(3),) * 4] = interactions
    return Dense(np.diag(levels) - np.eye(3, k=1) - np.eye(3, k=-1), two, (2, 1))


@pytest.mark.parametrize(
    "integrals",
    [
        on_sites([-0.123456, -0.2, -0.3], 4),
        on_sites([-2, -0.5, 0.5], [4, 0, 0]),
        plane_waves(np.arange(-1, 2), lambda transfers: coulomb(transfers) / np.pi, (1, 1)),
    ],
    ids=["Hubbard", "Anderson", "electron gas"],
)
def test_a_model_needs_no_constant(integrals, tmp_path):
    for blocks in permutations(integrals.blocks(fold=4)[:2]):
        found = from_fcidump(write(tmp_path / "f", integrals.header(), *blocks)).ground_state_energy()
        assert found == pytest.approx(integrals.exact())


@pytest.mark.parametrize(
    "remark", ["! triplet: MS2=2", "! 1/2 of $HOME, it's NELEC=4 &END", "# MS2=2", "T='a/b! MS2=2'"]
)
def test_a_remark_in_the_header_sets_nothing(remark, tmp_path):
    integrals = canonical(HYDROGEN)
    found = from_fcidump(write(tmp_path / "f", f"! NORB=1\n{integrals.header(remark)}", *integrals.blocks()))
    assert (found.space.totals, found.ground_state_energy()) == ((1, 1), pytest.approx(integrals.exact()))


def test_absurd_sizes_are_never_spelt_out(tmp_path):
    blocks = canonical(HYDROGEN).blocks()
    with pytest.raises(ValueError, match="to 10000 orbitals"):
        from_fcidump(write(tmp_path / "f", "&FCI NORB=1000000000,NELEC=2 /", *blocks))
    assert (
        from_fcidump(write(tmp_path / "f", "&FCI NORB=2,NELEC=2,ORBSYM=999999999*1,ISYM=1 /", *blocks)).sector is None
    )
