import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.test_run import TINY, result
from tests.helpers import random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr._estimates.loop import estimate_all
from torch_prime_sr._systems.measurements import for_spins
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.observables import Renyi2, SpinCorrelation, StructureFactor, estimate_observables
from torch_prime_sr.runs import load_run
from torch_prime_sr.samplers import FullSum


@pytest.mark.parametrize(
    "lattice",
    [Lattice.chain(6), Lattice.square(2, 3, periodic=False), Lattice.honeycomb(2), Lattice.kagome(1, 2)],
    ids=["ring", "open", "honeycomb", "kagome"],
)
def test_the_arrays_are_the_single_observables(lattice):
    hamiltonian, model = Heisenberg(lattice), random_rbm(lattice.n_sites, dtype=torch.complex128)
    offers, sampler = for_spins(hamiltonian, "xyz"), FullSum(hamiltonian)

    def means(estimates):
        return np.hstack([each.mean for each in estimates.values()])

    def singly(observables):
        return means(estimate_observables(model, dict(enumerate(observables)), sampler))

    factor = offers["structure-factor"]()
    expected = singly(StructureFactor(hamiltonian, q) for q in factor.points["wavevectors"])
    np.testing.assert_allclose(means(estimate_all(model, {"S": factor.observable}, sampler, 1)), expected, atol=1e-10)
    shifts = lattice.translations().tolist()
    expected = np.mean(
        [singly(SpinCorrelation(hamiltonian, each[0], site) for site in each) for each in shifts], axis=0
    )
    found = estimate_all(model, {"C": offers["correlations"]().observable}, sampler, 1)
    np.testing.assert_allclose(means(found), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.pictures
def test_observables_are_printed_stored_and_drawn_and_leave_the_energy_alone(cli):
    command = "run heisenberg --lattice chain:4 --steps 80 --walkers 100 --eval-batches 20"
    status, output, _ = cli(f"{command} --observe correlations structure-factor v-score --out run")
    found = result("run")["observables"]
    assert status == 0
    assert all(name in output for name in found)
    # Two spin-1 sublattices in a singlet.
    assert found["correlations"]["mean"] == pytest.approx([3, -2, 1, -2], abs=0.1)
    assert found["correlations"]["positions"] == [[0], [1], [2], [-1]]
    assert found["structure-factor"]["mean"] == pytest.approx([0, 2, 8, 2], abs=0.3)
    assert all(Path(f"run/{name}.png").stat().st_size for name in ("correlations", "structure-factor"))
    cli(f"{command} --out plain")
    assert result("plain")["energy"] == result("run")["energy"]


def test_a_finished_run_is_measured_again_without_training(cli):
    cli(f"run tfi --lattice square:2x3 {TINY} --out run")
    before = result("run"), Path("run/metrics.csv").read_text()
    printed = json.loads(cli("evaluate run --observe magnetization-x --threads 1 --json")[1])
    assert (printed["observables"].keys(), result("run")) == ({"magnetization-x"}, before[0])
    assert cli("resume run --observe correlations --eval-batches 2")[0] == 0
    assert len(result("run")["observables"]["correlations"]["error"]) == 6
    assert Path("run/metrics.csv").read_text() == before[1]
    assert "offers magnetization-x" in cli("resume run --observe dipole")[2]
    assert load_run("run").steps == 3


def test_the_dipole_of_an_ion_is_its_charge_times_its_place(cli):
    Path("ion.xyz").write_text("1\n\nHe 0 0 5\n")
    flags = "--charge 1 --unit bohr --pretrain-steps 0 --burn-in 200 --steps 1 --walkers 200 --eval-batches 5"
    cli(f"run molecule ion.xyz {flags} --observe dipole --out run")
    assert result("run")["observables"]["dipole"]["mean"] == pytest.approx([0, 0, 5], abs=1)


@pytest.mark.parametrize(
    "line", ["[v-score, correlations]", "v-score, correlations", "\n  - v-score\n  - correlations"]
)
def test_a_config_lists_them_in_any_usual_way(cli, line):
    Path("run.yaml").write_text(f"system: tfi\nlattice: chain:4\nobserve: {line}\n")
    cli(f"run --config run.yaml {TINY} --out run")
    assert list(result("run")["observables"]) == ["v-score", "correlations"]


def test_the_solve_dtype_and_the_threads_reach_the_step(cli, monkeypatch):
    seen, before, cholesky = set(), torch.get_num_threads(), torch.linalg.cholesky_ex

    def spy(matrix, **options):
        seen.add((matrix.dtype, torch.get_num_threads()))
        return cholesky(matrix, **options)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    cli(f"run tfi --lattice chain:4 {TINY} --solve-dtype float32 --threads {before + 1}")
    assert (seen, torch.get_num_threads()) == ({(torch.float32, before + 1)}, before)


FEW = "--steps 8 --walkers 50 --eval-batches 4 --out run"


@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:The model's symmetry")
def test_a_moving_boson_occupies_its_own_wavevector_and_every_observable_has_a_unit(cli):
    problem = "bose-hubbard --lattice chain:4 --particles 1 --wavevector 1/2"
    output = cli(f"run {problem} {FEW} --observe momenta density renyi2")[1]
    found = result("run")["observables"]
    assert found["momenta"]["mean"] == pytest.approx([0, 1, 0, 0], abs=1e-9)
    for name, unit in {"momenta": "particles", "density": "particles on a site", "renyi2": "nats"}.items():
        assert found[name]["unit"] == unit
        assert any(line.startswith(name) and line.endswith(f"({unit})") for line in output.splitlines())


@pytest.mark.filterwarnings("default")
def test_an_observable_that_fails_costs_only_itself(cli, monkeypatch):
    monkeypatch.setattr(Renyi2, "local_values", lambda *_: 1 / 0)
    monkeypatch.setattr("torch_prime_sr._systems.measurements._correlations", lambda *_: bytearray(2**62))
    status, _, errors = cli(
        f"run tfi --lattice chain:4 --model rbm {FEW} --observe renyi2 correlations magnetization-x"
    )
    assert (status, "renyi2 is left out, since it failed: division by zero" in errors) == (0, True)
    assert result("run")["observables"].keys() == {"magnetization-x"}
