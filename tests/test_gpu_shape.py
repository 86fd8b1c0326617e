"""A step launches few kernels and seldom makes the host wait, and its collectives do not grow with the ranks."""

from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, train
from tests.updates.jastrow import Jastrow
from torch_prime_sr import SPRING, Lattice, Molecule, PrimeSR, log_derivatives
from torch_prime_sr._devices import ranks
from torch_prime_sr.hamiltonians import BoseHubbard, ElectronicHamiltonian, Heisenberg, Hubbard
from torch_prime_sr.models import RBM, Backflow, FermiNet, OrbitalNet, PairProduct, SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import ElectronSampler, FermionSampler, LatticeSampler, SpinSampler

N_WALKERS = 16
PERCEPTRON = nn.Linear(100, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0)


class Kernels(TorchDispatchMode):
    """Counts the operations that compute something. It includes the host's own, and so errs upwards."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.count += not (func.is_view or "empty" in name or name in ("_unsafe_view", "_local_scalar_dense"))
        return func(*args, **(kwargs or {}))


def problem(name):
    if name == "LiH":
        hamiltonian = ElectronicHamiltonian(Molecule.named(name))
        model = FermiNet(hamiltonian.molecule, 32, 8, 3, 4, cusp=True)
        return model.to("cuda"), hamiltonian, ElectronSampler(hamiltonian, N_WALKERS, burn_in=0, seed=0)
    hamiltonian, model = Heisenberg(Lattice.square(10)), RBM(100, 1) if name == "RBM" else nn.Sequential(*PERCEPTRON)
    return model.to("cuda"), hamiltonian, SpinSampler(hamiltonian, N_WALKERS, burn_in=0, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("lr", [0.02, "auto"])
@pytest.mark.parametrize(("name", "most_kernels"), [("RBM", 2200), ("perceptron", 2200), ("LiH", 3000)])
def test_a_warm_step_has_few_waits_and_kernels(name, most_kernels, lr, stand_in):
    parts = problem(name)
    optimizer = PrimeSR(parts[0].parameters(), lr)
    train(*parts, optimizer, 1)
    # With "auto" the second step probes, and the sixth does not.
    for n_before in (0, 3) if lr == "auto" else (0,):
        train(*parts, optimizer, n_before)
        stand_in.waits = 0
        with Kernels() as kernels:
            train(*parts, optimizer, 1)
        assert 4 <= stand_in.waits <= 12
    assert 500 < kernels.count <= most_kernels


def on_lattice(hamiltonian, model, kind=LatticeSampler, power="auto"):
    return model, hamiltonian, kind(hamiltonian, 20, power=power, burn_in=0, seed=0)


def projected():
    square = Lattice.square(4)
    return on_lattice(Heisenberg(square, j2=0.5), Symmetrized(RBM(16, 1, torch.complex128), square, True))


def water(ecp):
    hamiltonian = ElectronicHamiltonian(Molecule.named("H2O", ecp=ecp))
    return OrbitalNet(hamiltonian.molecule), hamiltonian, ElectronSampler(hamiltonian, 20, burn_in=0, seed=0)


RING, SQUARE = Lattice.chain(10), Lattice.square(10)
HUBBARD, BOSONS = Hubbard(RING, 4.0, 5, 5), BoseHubbard(RING, 4.0, 10)
# Each builds the parts, and has the most kernels of a step that does not probe.
SETUPS = {
    "symmetric RBM": (lambda: on_lattice(Heisenberg(SQUARE), SymmetricRBM(SQUARE, 8)), 2500),
    "projected RBM": (projected, 1200),
    "bosons": (lambda: on_lattice(BOSONS, SymmetricRBM(RING, space=BOSONS.space)), 1500),
    "pair product": (lambda: on_lattice(HUBBARD, PairProduct(HUBBARD.space, RING, n_filters=2)), 5000),
    "projected backflow": (lambda: on_lattice(HUBBARD, Symmetrized(Backflow(RING, 5, 5), RING, True)), 3000),
    "backflow": (lambda: on_lattice(HUBBARD, Backflow(RING, 5, 5), FermionSampler, 2), 3000),
    "a user's updates": (lambda: on_lattice(Heisenberg(RING), Symmetrized(Jastrow(10), RING)), 1500),
    "OrbitalNet": (lambda: water(None), 3000),
    "OrbitalNet with ccECP": (lambda: water("ccecp"), 3000),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's symmetry")
@pytest.mark.usefixtures("no_scratch_files")
@pytest.mark.parametrize("name", SETUPS)
def test_the_default_set_ups_have_few_waits_and_kernels(name, stand_in):
    """With `-s` this prints the figures of the manual."""
    make, most_kernels = SETUPS[name]
    model, *rest = make()
    optimizer = PrimeSR(model.to("cuda").parameters(), "auto")
    train(model, *rest, optimizer, 1)
    # The second step probes and tunes the moves, and the sixth does neither.
    for n_before in (0, 3):
        train(model, *rest, optimizer, n_before)
        stand_in.waits = 0
        with Kernels() as kernels:
            train(model, *rest, optimizer, 1)
        assert 4 <= stand_in.waits <= 12
    print(f"{name}: {stand_in.waits} waits, {kernels.count} kernels")
    assert 300 < kernels.count <= most_kernels


@pytest.mark.slow
def test_a_flat_distribution_adds_no_wait(stand_in):
    def waits(kind, power):
        model, hamiltonian, _ = problem("RBM")
        parts = model, hamiltonian, kind(hamiltonian, N_WALKERS, power=power, n_proposals=4, burn_in=0, seed=0)
        train(*parts, optimizer := PrimeSR(model.parameters(), "auto"), 5)
        stand_in.waits = 0
        train(*parts, optimizer, 1)
        return stand_in.waits

    assert waits(SpinSampler, "auto") == waits(SpinSampler, 2)
    assert waits(LatticeSampler, "auto") <= waits(LatticeSampler, 2) <= 12


def test_checks_that_are_read_late_still_stop_the_step(stand_in):
    model, hamiltonian, sampler = problem("RBM")
    x, optimizer, before = sampler.sample(model), PrimeSR(model.parameters()), flat(model).clone()
    jacobian = log_derivatives(model, x)
    for samples, message in ((x / 2, r"only \+1 and -1"), (x.abs(), "outside this Hamiltonian's sector")):
        with pytest.raises(ValueError, match=message):
            hamiltonian.local_energy(model, samples)
        with pytest.raises(ValueError, match=message):
            optimizer.step(jacobian=jacobian, local_energies=lambda at=samples: hamiltonian.local_energy(model, at))
    assert torch.equal(flat(model), before)
    model.weight.data += 0.01
    with pytest.raises(ValueError, match="stale"):
        optimizer.step(jacobian=jacobian, local_energies=x[:, 0])


def test_the_number_of_collectives_does_not_depend_on_the_number_of_ranks(monkeypatch):
    def collectives(n_ranks):
        """Step on the first rank, with all others echoing it."""
        calls = Counter()
        effects = {
            "all_gather_single": lambda whole, own: whole.view(n_ranks, *own.shape).copy_(own),
            "all_to_all_single": lambda incoming, *_: incoming.zero_(),
        } | dict.fromkeys(("broadcast", "all_reduce", "all_gather_object"), lambda *_: None)
        counted = {
            name: lambda *given, name=name, **_: (calls.update([name]), effects[name](*given)) for name in effects
        }
        monkeypatch.setattr(
            ranks, "dist", SimpleNamespace(get_world_size=lambda _: n_ranks, get_rank=lambda _: 0, **counted)
        )
        model = FermiNet(Molecule.named("LiH"), 64, 8, 2, 2)
        optimizer = SPRING(model.parameters())
        optimizer._process_group = SimpleNamespace(_device_types=[])
        optimizer.step(jacobian=log_derivatives(model, torch.randn(8, 4, 3)), local_energies=torch.randn(8))
        return calls

    assert collectives(2) == collectives(64) > Counter(all_gather_single=1)
