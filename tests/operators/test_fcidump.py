import re
from pathlib import Path

import pytest

from tests.cli.test_run import result
from torch_prime_sr.operators import from_fcidump

pytestmark = pytest.mark.usefixtures("no_scratch_files")


def written(path, atoms, spin=0):
    """Write a molecule's file with PySCF, and return its full CI and Hartree-Fock energies."""
    from pyscf import fci, gto, scf
    from pyscf.tools import fcidump

    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", spin=spin, verbose=0)).run()
    fcidump.from_scf(field, str(path))
    return fci.FCI(field).kernel()[0], field.e_tot


@pytest.fixture
def h3(tmp_path):
    return tmp_path / "FCIDUMP", written(tmp_path / "FCIDUMP", "H 0 0 0; H 0 0 1; H 0 1.1 1.3", spin=1)[0]


def in_fortran(text):
    return re.sub(r"(?m)^\s*(\S+)(?=(\s+\d+){4}$)", lambda found: f"{float(found[1]):.15E}".replace("E", "D"), text)


@pytest.mark.parametrize(
    "dialect",
    [
        lambda text: text,
        in_fortran,
        lambda text: text.lower().replace("&end", "/"),
        lambda text: text.replace(",", ",\n").replace("&END", "UHF=.FALSE.,\n&END").replace("\n", "\r\n"),
        lambda text: text.replace("&END\n", "&END\n-0.5 1 0 0 0\n0.25 2 0 0 0\n"),
        lambda text: text + re.sub(r"(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\n", r"\2 \1 \4 \3\n", text.partition("&END")[2]),
    ],
    ids=["pyscf", "D exponents", "lower case", "psi4", "orbital energies", "equal integrals"],
)
def test_every_dialect_has_the_energy_of_full_ci(h3, dialect):
    path, energy = h3
    path.write_bytes(dialect(path.read_text()).encode())
    assert from_fcidump(path).ground_state_energy() == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: text.rindex("\n", 0, -1)], "truncated"),
        (lambda text: text[:-6], "cut short"),
        (lambda text: text[:30], "no whole FCIDUMP"),
        (lambda text: re.sub(r"NORB=\s*3", "NORB=2", text), "indices from 1 to NORB=2"),
        (lambda text: re.sub(r"NORB=\s*3", "NORB=4", text), "orbital 4 has no integral"),
        (lambda text: text.replace("MS2=1", "MS2=0"), "cannot hold"),
        (lambda text: text.replace("NELEC", "N"), "NORB and NELEC"),
        (lambda text: text.replace("&END", "IUHF=1 &END"), "unrestricted"),
        (lambda text: text + "9.0 1 2 0 0\n", "inconsistent with an earlier"),
        (lambda text: text + "nan 1 1 1 1\n", "finite"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(h3, damage, message):
    h3[0].write_text(damage(h3[0].read_text()))
    with pytest.raises(ValueError, match=message):
        from_fcidump(h3[0])


@pytest.mark.slow
def test_a_run_leaves_hartree_fock_for_full_ci_and_keeps_its_file(cli):
    exact, mean_field = written("h4.fcidump", "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3")
    assert cli("run fcidump h4.fcidump --steps 150 --width 16 --out run")[0] == 0
    found = result("run")
    assert (found["energy"], found["hartree_fock_energy"]) == pytest.approx((exact, mean_field), abs=1e-4)
    Path("h4.fcidump").unlink()
    assert cli("resume run --steps 151")[0] == 0
    written("run/h4.fcidump", "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 4")
    assert "file has changed" in cli("resume run --steps 152")[2]
