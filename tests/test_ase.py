from pathlib import Path
from unittest import mock

import ase.io
import pytest
from ase import Atoms, units

from torch_prime_sr.ase import PrimeSRCalculator

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not")


@pytest.mark.slow
def test_hydrogen_has_its_energy_and_forces_and_the_next_geometry_starts_from_it(cli, capsys):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 1.2 * units.Bohr)])
    atoms.calc = PrimeSRCalculator(model="orbital-net", width=16, steps=120, eval_batches=200, out=Path("bond"))
    assert atoms.get_potential_energy() == pytest.approx(-1.164935 * units.Hartree, abs=0.06)
    # Both are from Pachucki, Phys. Rev. A 82, 032509.
    assert atoms.get_forces()[1, 2] == pytest.approx(0.107128 * units.Hartree / units.Bohr, abs=0.5)
    assert 0 < atoms.calc.results["forces_error"].max() < 0.3
    assert atoms.get_dipole_moment() == pytest.approx([0, 0, 0], abs=0.03)
    assert [each.name for each in Path("bond").iterdir()] == ["H2-1"]

    atoms.positions[1, 2] = 1.4 * units.Bohr
    atoms.calc.parameters["steps"] = 1
    assert atoms.get_potential_energy() == pytest.approx(-1.174476 * units.Hartree, abs=0.2)
    assert "Starting from the parameters of H2-1" in capsys.readouterr().out

    atoms.info["charge"] = 1
    assert atoms.get_potential_energy() == pytest.approx(-0.57 * units.Hartree, abs=0.3)
    assert "Starting from" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"stpes": 3}, "steps"), ({"molecule": "H2"}, "from the atoms"), ({"minutes": 1, "steps": 3}, "one of them")],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        PrimeSRCalculator(**settings)


def test_properties_come_from_one_run_and_can_be_stored(cli):
    """An ion's dipole moment is its charge times the position of its centre, whatever its wavefunction."""
    atoms = Atoms("H2", [(10, 0, -0.5), (10, 0, 0.5)], info={"charge": 1})
    sizes = {"width": 4, "layers": 1, "pretrain_steps": 0, "steps": 1, "walkers": 200, "burn_in": 100}
    atoms.calc = PrimeSRCalculator(model="ferminet", dtype="float64", eval_batches=2, out=Path("runs"), **sizes)
    found = atoms.get_properties(["energy", "dipole"])
    assert found["dipole"] == pytest.approx([10, 0, 0], abs=0.5)
    assert atoms.get_properties(["energy"])["energy"] == atoms.get_potential_energy() == found["energy"]
    assert len(list(Path("runs").iterdir())) == 1
    for name in ("ion.traj", "ion.json"):
        atoms.write(name)
        assert ase.io.read(name).get_dipole_moment() == pytest.approx(found["dipole"])


@pytest.mark.parametrize("ecp", ["ccecp", "I=ccecp"])
def test_a_heavy_element_reaches_the_run_with_its_pseudopotential(ecp, monkeypatch, tmp_path):
    monkeypatch.setattr("torch_prime_sr.ase.run", run := mock.Mock(side_effect=InterruptedError))
    calculator = PrimeSRCalculator(ecp=ecp, out=tmp_path, orthogonal_to=[tmp_path / "ground"])
    atoms = Atoms("I", calculator=calculator)
    with pytest.raises(InterruptedError):
        atoms.get_potential_energy()
    assert (run.call_args.args[0].ecp, run.call_args.args[0].multiplicity) == (ecp, 2)
    atoms.write(tmp_path / "atom.traj")
    assert ase.io.read(tmp_path / "atom.traj").calc.parameters["orthogonal_to"] == [str(tmp_path / "ground")]
