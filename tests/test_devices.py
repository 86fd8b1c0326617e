"""Tensors decide where work happens, and global state is left alone."""

import copy
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from lightning.pytorch import Trainer

from tests.helpers import Custom, Opaque, flat, random_backflow, random_rbm, small_ferminet, train
from tests.samplers.test_autoregressive import ISING, random_model
from tests.samplers.test_fermion import HUBBARD, KITE
from tests.training.test_vmc import QUIET, module
from torch_prime_sr import Lattice, Molecule, PrimeSR, estimate_energy
from torch_prime_sr._devices.precision import full_precision, widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._jacobian.derivatives import autograd_rows
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import (
    AutoregressiveSampler,
    DirectSampler,
    ElectronSampler,
    FermionSampler,
    FullSum,
    LatticeSampler,
    SpinSampler,
)

VARIANTS = [
    lambda model: model,
    Opaque,
    lambda _: SymmetricRBM(Lattice.chain(8), dtype=torch.complex128),
    lambda model: Symmetrized(model, Lattice.chain(8)),
]
JOBS = {
    "flips": lambda: (ising := TransverseFieldIsing(Lattice.chain(8)), SpinSampler(ising, 250, seed=0, burn_in=0)),
    "exchanges": lambda: (ring := Heisenberg(Lattice.chain(8)), SpinSampler(ring, 30, seed=0, burn_in=0)),
    "direct": lambda: (ring := Heisenberg(Lattice.chain(8)), DirectSampler(ring, 30, seed=0)),
    "full sum": lambda: (ring := Heisenberg(Lattice.chain(8)), FullSum(ring)),
}


def run(model, job):
    hamiltonian, sampler = JOBS[job]()
    for lr in (0.02, "auto"):
        train(model, hamiltonian, sampler, PrimeSR(model.parameters(), lr), 2)
    return estimate_energy(model, hamiltonian, sampler, n_batches=3).mean


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("wrap", VARIANTS)
@pytest.mark.usefixtures("backend")
def test_training_ignores_the_default_device(job, wrap):
    model = wrap(random_rbm(8, alpha=3, scale=0.1))
    twin = copy.deepcopy(model)
    with torch.device("meta"):
        energy = run(model, job)
    assert energy == run(twin, job)
    assert torch.equal(flat(model), flat(twin))


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("wrap", VARIANTS)
def test_cuda_matches_the_cpu(job, wrap):
    model = wrap(random_rbm(8, alpha=3, scale=0.1))
    twin = copy.deepcopy(model).cuda()
    assert run(twin, job) == pytest.approx(run(model, job), abs=1e-4)
    torch.testing.assert_close(flat(twin).cpu(), flat(model), atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.usefixtures("cuda")
def test_molecules_follow_the_models_device(wrap, device):
    def run(model):
        hamiltonian = ElectronicHamiltonian(Molecule.named("LiH"))
        sampler = ElectronSampler(hamiltonian, 16, burn_in=5, seed=0)
        train(model, hamiltonian, sampler, PrimeSR(model.parameters(), "auto"), 2)
        return flat(model).cpu()

    model = wrap(small_ferminet(Molecule.named("LiH"), cusp=True))
    twin = copy.deepcopy(model).to(device)
    with torch.device("meta" if device == "cpu" else "cpu"):
        found = run(twin)
    torch.testing.assert_close(found, run(model), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's symmetry")
@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: (random_backflow(KITE, 2, 1), HUBBARD, FermionSampler(HUBBARD, 16, burn_in=2, seed=0)),
        lambda: (random_backflow(KITE, 2, 1), HUBBARD, FullSum(HUBBARD)),
        lambda: (random_model(), ISING, AutoregressiveSampler(50, seed=0)),
        lambda: (Symmetrized(random_rbm(5), ISING.lattice, wavevector=0.4 * torch.pi), ISING, FullSum(ISING)),
    ],
)
@pytest.mark.usefixtures("cuda")
def test_fermions_sectors_and_self_sampling_follow_the_models_device(make, device):
    model, hamiltonian, sampler = make()
    twin, other = copy.deepcopy(model).to(device), copy.deepcopy(sampler)
    train(model, hamiltonian, sampler, PrimeSR(model.parameters(), "auto"), 2)
    with torch.device("meta" if device == "cpu" else "cpu"):
        train(twin, hamiltonian, other, PrimeSR(twin.parameters(), "auto"), 2)
    torch.testing.assert_close(flat(twin).cpu(), flat(model), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_importing_is_light_and_training_leaves_global_state_alone():
    script = """
import sys, torch, torch_prime_sr
assert not {"lightning", "numba", "scipy"} & set(sys.modules)
from tests.test_devices import random_rbm, run
torch.set_num_threads(1)
model, state = random_rbm(8, alpha=3, scale=0.1), torch.get_rng_state()
run(model, "flips")
assert torch.get_num_threads() == 1 and torch.get_default_dtype() == torch.float32
assert torch.equal(state, torch.get_rng_state())
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_solve_is_in_float32_where_the_device_has_nothing_wider():
    assert widest_float(torch.device("mps")) == torch.float32
    assert widest_float(torch.device("cuda")) == widest_float(torch.device("cpu")) == torch.float64


@pytest.mark.usefixtures("stand_in")
@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x[1:].exp().numpy(),
        lambda x: x.long() @ x.long(),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: torch.vmap(lambda value: value * torch.ones(2))(x),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(mistake):
    mistake(torch.ones(3, device="cuda").cpu())
    with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
        mistake(torch.ones(3).to("cuda"))


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize("optimizer", [None, torch.optim.Adam])
def test_a_trainer_on_cuda_matches_the_cpu_and_the_model_can_be_used_afterwards(optimizer):
    vmc, twin, seen = module(optimizer=optimizer), module(optimizer=optimizer), []
    vmc.observables["device"] = SimpleNamespace(local_values=lambda _, x: seen.append(x.device.type) or x[:, 0])
    Trainer(max_steps=3, **QUIET | {"accelerator": "cuda"}).fit(vmc)
    with pytest.warns(UserWarning, match="GPU available but not used"):
        Trainer(max_steps=3, **QUIET).fit(twin)
    assert seen == ["cuda"] * 3
    energies = [estimate_energy(each.model, each.hamiltonian, each.sampler, 3).mean for each in (vmc, twin)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize("system", ["tfi --lattice chain:4", "molecule LiH --pretrain-steps 2 --width 4 --layers 1"])
def test_a_run_moves_between_cuda_and_the_cpu(cli, system):
    assert cli(f"run {system} --walkers 12 --burn-in 2 --eval-batches 2 --steps 2 --out run")[0] == 0
    assert budgets(2).keys() == {"cuda"}
    assert cli("resume run --steps 3 --accelerator cpu")[0] == cli("resume run --steps 4 --accelerator cuda")[0] == 0
    assert json.loads(cli("evaluate run --json")[1])["steps"] == 4


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize(
    "words",
    [
        "heisenberg --lattice chain:4 --vary delta 1 0 --observe correlations structure-factor v-score",
        "molecule He --pretrain-steps 0 --width 4 --layers 1 --vary seed 0 1 --observe dipole",
        "molecule B --ecp ccecp --model psiformer --pretrain-steps 2 --width 4 --vary seed 0 1 --observe forces spin",
        "custom BOSONS --vary interaction 1 2",
        "heisenberg --lattice chain:6 --model projected-rbm --alpha 1 --wavevector 1/3 --vary j2 0 0.1",
        "heisenberg --lattice chain:4 --model vit --width 2 --heads 1 --layers 1 --vary delta 1 0",
        "hubbard --lattice chain:4 --width 4 --vary interaction 2 4 --observe density double-occupancy",
    ],
)
def test_a_scan_runs_on_cuda(cli, words):
    words = words.replace("BOSONS", shutil.copy(Path(__file__).parents[1] / "examples/bosons.py", "."))
    status, output, errors = cli(f"scan {words} --walkers 12 --burn-in 2 --eval-batches 2 --steps 2 --accelerator cuda")
    assert (status, output.count("Energy  ")) == (0, 2), errors


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.filterwarnings("ignore:The state")
def test_an_excited_state_trains_and_resumes_on_cuda(cli):
    run = "run molecule He --pretrain-steps 0 --width 4 --layers 1 --walkers 12 --burn-in 2 --eval-batches 2 --steps 2"
    cli(f"{run} --accelerator cpu --out ground")
    assert cli(f"{run} --orthogonal-to ground --out run")[0] == cli("resume run --steps 3")[0] == 0
    assert budgets(3).keys() == {"cuda"}


def budgets(step):
    return torch.load(f"run/checkpoints/step-{step:08d}.ckpt", weights_only=True)["prime_sr"]["memory_budgets"]


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "expected"), [("", 3e9), ("--memory-gb 30", 6e9), ("--memory-gb 2", 2e9)])
def test_the_budget_follows_the_gpu_that_a_run_is_resumed_on(cli, stand_in, flag, expected):
    stand_in.total_memory = 80 * 10**9
    cli(f"run tfi --lattice chain:4 --walkers 12 --eval-batches 2 --steps 1 --out run {flag}")
    stand_in.total_memory = 12 * 10**9
    cli("resume run --steps 2")
    assert budgets(2) == {"cuda": expected}


@pytest.mark.slow
@pytest.mark.parametrize("fail", [lambda: torch.empty(2**60, dtype=torch.int8), torch.OutOfMemoryError("CUDA. Tried")])
def test_running_out_of_memory_names_the_cure_and_keeps_the_checkpoint(cli, monkeypatch, fail):
    cli("run tfi --lattice chain:4 --walkers 12 --eval-batches 2 --steps 1 --out run")
    before = Path("run/checkpoints/step-00000001.ckpt").read_bytes()
    monkeypatch.setattr(LatticeSampler, "draw", mock.Mock(side_effect=(lambda _: fail()) if callable(fail) else fail))
    status, _, errors = cli("resume run --steps 2")
    assert (status, "Lower --memory-gb" in errors, "prime-sr resume run" in errors) == (1, True, True)
    assert Path("run/checkpoints/step-00000001.ckpt").read_bytes() == before


@pytest.mark.usefixtures("stand_in")
def test_a_group_that_serves_only_cuda_takes_tensors_from_the_cpu(monkeypatch):
    def double(values, **_):
        assert values.device.type == "cuda"
        values *= 2
        return mock.Mock()

    for name, answer in {"get_world_size": lambda _: 2, "get_rank": lambda _: 0}.items():
        monkeypatch.setattr(torch.distributed, name, answer)
    for name in ("all_reduce", "broadcast"):
        monkeypatch.setattr(torch.distributed, name, double)
    gather = lambda whole, own, **_: double(whole.copy_(own.repeat(2)))  # noqa: E731
    monkeypatch.setattr(torch.distributed, "all_gather_single", gather, raising=False)
    ranks = Ranks(SimpleNamespace(_device_types=[torch.device("cuda")]))
    for found in (ranks.sum(torch.ones(2)), ranks.first(torch.ones(2)), ranks.gather(torch.ones(2), [2, 0])):
        assert (found.device.type, found.tolist()) == ("cpu", [2, 2])


@pytest.mark.parametrize("setting", ["highest", "high"])
def test_tf32_is_off_inside_the_guard_where_its_flags_can_be_read_and_is_back_afterwards(setting):
    def flags():
        cuda, cudnn = torch.backends.cuda, torch.backends.cudnn
        return cuda.matmul.allow_tf32, cudnn.allow_tf32, torch.get_float32_matmul_precision()

    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    untouched = [each.fp32_precision for each in switches]
    torch.set_float32_matmul_precision(setting)
    try:
        before = flags()
        with full_precision(torch.device("cuda")), torch.backends.cudnn.flags(enabled=False, allow_tf32=False):
            assert flags() == (False, False, "highest")
        assert flags() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for each, value in zip(switches, untouched, strict=True):
            each.fp32_precision = value


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_samples_as_its_parent_did():
    script = """
import multiprocessing, torch
from torch_prime_sr import Lattice, hamiltonians, models, samplers
def work(_=None):
    torch.manual_seed(0)
    ring = hamiltonians.TransverseFieldIsing(Lattice.chain(6))
    return samplers.SpinSampler(ring, 16, seed=0).sample(models.RBM(6, 1)).tolist()
torch.set_num_threads(2)
expected = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(60) == expected
assert torch.get_num_threads() == 2
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr


def test_a_precision_that_was_left_to_inherit_still_does(monkeypatch):
    monkeypatch.setattr(torch.backends, "fp32_precision", "tf32")
    for device in ("cpu", "cuda"):
        with full_precision(torch.device(device)):
            pass
    torch.backends.fp32_precision = "ieee"
    assert (torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision) == ("ieee", "ieee")


@pytest.mark.filterwarnings("ignore:PyTorch was compiled without cuDNN")
def test_a_recurrent_layer_in_eval_mode_is_differentiated_without_cudnn(stand_in):
    def forward(model, x):
        assert not (torch.is_grad_enabled() and torch.backends.cudnn.enabled)
        return model.layer(x[:, :, None])[0].sum((1, 2))

    model = Custom(forward, layer=torch.nn.GRU(1, 2, batch_first=True)).eval().to("cuda")
    assert autograd_rows(model, list(model.parameters()), torch.ones(2, 3, dtype=torch.float64).to("cuda")).any()
    assert torch.backends.cudnn.enabled
