from pathlib import Path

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
