"""`prime-sr scan --vary lattice`, and stored scans that are older than a setting."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_run import result
from tests.cli.test_scan import SMALL, ring_energy, table
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._studies import scan_summary
from torch_prime_sr._studies.sizes import lengths


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(scan_summary, "as_png", lambda figure: drawn.append(figure) or b"")
    return drawn


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare samples")
def test_ising_rings_follow_their_closed_form_against_the_inverse_length(cli, figures):
    flags = "--field 2 --model rbm --walkers 200 --steps 80 --eval-batches 10 --observe structure-factor --out scan"
    status, output, _ = cli(f"scan tfi --vary lattice chain:4 chain:6 {flags}")
    assert (status, "Starting from" in output) == (0, False)
    exact = [ring_energy(2, side) / side for side in (4, 6)]
    assert [float(row["energy_per_site"]) for row in table()] == pytest.approx(exact, abs=2e-3)
    energies, _, factors = figures[0].axes
    np.testing.assert_allclose(energies.lines[0].get_xydata(), [(1 / 6, exact[1]), (1 / 4, exact[0])], atol=2e-3)
    # q = π is the third wavevector of one ring, and the fourth of the other.
    found = [result(f"scan/lattice-chain-{side}")["observables"]["structure-factor"]["mean"] for side in (4, 6)]
    assert [float(row["structure-factor[1]"]) for row in table()] == [found[0][2], found[1][3]]
    curves = {curve.get_label(): list(curve.lines[0].get_ydata()) for curve in factors.containers}
    assert curves == {"0": [found[1][0], found[0][0]], "1": [found[1][3], found[0][2]]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare samples", "ignore:The state .* lower")
def test_each_size_has_its_own_filling_and_lower_state_and_the_scan_can_grow(cli, figures):
    command = f"scan hubbard --open --model backflow {SMALL} --observe density --vary lattice"
    assert cli(f"{command} chain:4")[0] == cli(f"{command} chain:2")[0] == 0
    folder = "runs/scan-hubbard-chain-lattice"
    assert [(row["lattice"], row["sites"]) for row in table(folder)] == [("chain:2", "2"), ("chain:4", "4")]
    assert float(table(folder)[0]["reference"]) == pytest.approx(2 - 8**0.5)
    assert "kind of lattice 'chain'" in cli(f"{command} square:2 --out {folder}")[2]
    assert cli(f"{command} chain:2 chain:4 --orthogonal-to {folder} --out excited")[0] == 0
    assert [axes.get_ylabel() for axes in figures[-1].axes][-1] == "gap"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare samples")
def test_a_model_that_fits_every_size_still_starts_afresh(cli):
    Path("own.py").write_text(
        "import torch\n"
        "class Field(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(1, 1, bias=False)\n"
        "    def forward(self, x): return super().forward(x.mean(1, keepdim=True))[:, 0]\n"
    )
    status, output, _ = cli(f"scan tfi --model own.py:Field {SMALL} --vary lattice chain:4 chain:6 --out scan")
    assert (status, "Starting from" in output, [bool(row["energy"]) for row in table()]) == (0, False, [True, True])


@pytest.mark.parametrize(
    ("shapes", "expected"), [([(4, 4), (6, 6), (2, 8)], [4, 6, 4]), ([(4, 2), (8, 2)], [4, 8]), ([(4, 9)], [6])]
)
def test_the_length_is_that_of_the_sides_that_change(shapes, expected):
    assert lengths([Crystal("square", shape, True) for shape in shapes]) == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("square:4 square:4x4", "one size twice"),
        ("chain:4 square:4", "chain and square"),
        ("4 6", "Invalid lattice '4'"),
        ("chain:4 --lattice chain:6", "contradict"),
        ("chain:4 --start-from run", "Remove --start-from"),
        ("", "as in --vary lattice square:4x4"),
    ],
)
def test_a_bad_scan_gets_one_line_and_leaves_no_folder(cli, flags, message):
    status, _, errors = cli(f"scan tfi --vary lattice {flags}")
    assert (status, errors.count("\n"), any(Path().iterdir())) == (2, 1, False)
    assert message in errors


@pytest.mark.slow
def test_a_scan_that_was_stored_without_hopping2_goes_on_only_without_it(cli):
    command = f"scan hubbard --lattice chain:4 --open --model backflow {SMALL} --vary interaction 2 --out scan"
    cli(command)
    record = json.loads(Path("scan/scan.json").read_text())
    del record["settings"]["hopping2"]
    Path("scan/scan.json").write_text(json.dumps(record))
    assert "has hopping2 0.0, and this scan has 0.3" in cli(f"{command} --hopping2 0.3")[2]
    assert cli(command)[0] == 0
