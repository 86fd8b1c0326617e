"""Tensors decide where work happens, and global state is left alone."""

import copy
import subprocess
import sys

import pytest
import torch

from tests.helpers import Opaque, flat, random_rbm, small_ferminet, train
from torch_prime_sr import Lattice, Molecule, PrimeSR, estimate_energy
from torch_prime_sr._precision import widest_float
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import DirectSampler, ElectronSampler, FullSum, SpinSampler

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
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


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("wrap", VARIANTS)
@pytest.mark.usefixtures("rbm_backend")
def test_training_ignores_the_default_device(job, wrap):
    model = wrap(random_rbm(8, alpha=3, scale=0.1))
    twin = copy.deepcopy(model)
    with torch.device("meta"):
        energy = run(model, job)
    assert energy == run(twin, job)
    assert torch.equal(flat(model), flat(twin))


@NEEDS_GPU
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("wrap", VARIANTS)
def test_cuda_matches_the_cpu(job, wrap):
    model = wrap(random_rbm(8, alpha=3, scale=0.1))
    twin = copy.deepcopy(model).cuda()
    assert run(twin, job) == pytest.approx(run(model, job), abs=1e-4)
    torch.testing.assert_close(flat(twin).cpu(), flat(model), atol=1e-5, rtol=0)


@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_GPU)])
def test_molecules_follow_the_models_device(wrap, device):
    def run(model):
        hamiltonian = ElectronicHamiltonian(Molecule.named("LiH"))
        train(model, hamiltonian, ElectronSampler(hamiltonian, 16, burn_in=5, seed=0), PrimeSR(model.parameters()), 2)
        return flat(model).cpu()

    model = wrap(small_ferminet(Molecule.named("LiH"), cusp=True))
    twin = copy.deepcopy(model).to(device)
    with torch.device("meta"):
        found = run(twin)
    torch.testing.assert_close(found, run(model), atol=1e-6, rtol=0)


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
