"""Every sampler and measurement of a lattice uses a model's updates, and gets what forward passes give."""

import copy
import math
import pickle
import warnings

import pytest
import torch
from torch import nn

from tests.helpers import Opaque, random_backflow, random_rbm, randomised
from tests.updates.jastrow import Jastrow, JastrowUpdates, counting
from torch_prime_sr import Lattice, lanczos_step, memory_budget
from torch_prime_sr._updates.path import path_of
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.hamiltonians import TJ, BoseHubbard, Heisenberg, Hubbard, PauliHamiltonian, TransverseFieldIsing
from torch_prime_sr.models import RBM, Product, Symmetrized
from torch_prime_sr.observables import StructureFactor
from torch_prime_sr.samplers import FermionSampler, LatticeSampler, SpinSampler

pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry", "ignore:The walkers are not mixing")
RING, SMALL = Lattice.chain(16), Lattice.chain(6)
ISING, HEISENBERG, HUBBARD = TransverseFieldIsing(RING), Heisenberg(RING), Hubbard(RING, 4.0, 7, 7)
PROBLEMS = {
    "ising": (ISING, LatticeSampler),
    "flips": (ISING, SpinSampler),
    "heisenberg": (HEISENBERG, LatticeSampler),
    "exchanges": (HEISENBERG, SpinSampler),
    "spin 3/2": (Heisenberg(RING, spin=1.5), LatticeSampler),
    "bosons": (BoseHubbard(RING, 2.0, 16, 3), LatticeSampler),
    "fermions": (HUBBARD, LatticeSampler),
    "hops": (HUBBARD, FermionSampler),
    "t-J": (TJ(RING, 0.4, 5, 5), LatticeSampler),
    "t-J hops": (TJ(RING, 0.4, 5, 5), FermionSampler),
}


@pytest.mark.parametrize("is_projected", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_users_updates_give_the_same_from_an_eighth_of_the_forward_passes(name, is_projected):
    hamiltonian, kind = PROBLEMS[name]
    space = hamiltonian.space
    model = Jastrow(space.n_modes, 0.05, torch.complex128 if space.is_fermionic else torch.float64)
    if is_projected:
        model = Symmetrized(model, RING, space.can_invert, symmetries=RING.translations()[::8], space=space)
    found, rows = [], []
    for each in (model, Opaque(model)):
        each.space = space if space.is_fermionic else None
        sampler = kind(hamiltonian, 12, power="auto", n_proposals=2 * space.n_modes, burn_in=4, seed=0)
        hamiltonian.local_energy(each, sampler.draw(each))
        with counting(Jastrow) as seen:
            samples = sampler.draw(each)
            found.append([samples.configurations, samples.weights, hamiltonian.local_energy(each, samples)])
        found[-1].append(sampler.acceptance)
        rows.append(seen.rows)
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)
    assert 0 < found[0][-1] < 1
    assert 8 * rows[0] <= rows[1]


@pytest.mark.slow
def test_observables_the_lanczos_step_and_an_evolution_use_them():
    hamiltonian, found, rows = TransverseFieldIsing(SMALL), [], []
    start = Jastrow(6, dtype=torch.complex128)
    for model in (copy.deepcopy(start), Opaque(start)):
        sampler = LatticeSampler(hamiltonian, 100, burn_in=6, seed=0)
        x, factor = sampler.sample(model), StructureFactor(hamiltonian, math.pi)
        for observable in (factor, hamiltonian):  # The first use has the check.
            observable.local_values(model, x)
        hamiltonian.find_caveat(model)
        with counting(Jastrow) as measuring:
            found.append([factor.local_values(model, x), lanczos_step(model, hamiltonian, sampler, 2).mean])
        with counting(Jastrow) as evolving, warnings.catch_warnings(action="ignore"):
            found[-1].append(evolve(model, hamiltonian, sampler, [1e-3], n_batches=2).energy.mean)
        rows.append((measuring.rows, evolving.rows))
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)
    assert rows[0][0] == 0 < rows[1][0]
    assert 3 * rows[0][1] < rows[1][1]


def test_a_small_budget_changes_nothing():
    model, found = Symmetrized(Jastrow(16), RING), []
    for n_bytes in (1e9, 2e6):
        with memory_budget(n_bytes):
            samples = LatticeSampler(HEISENBERG, 9, power=1.5, burn_in=5, seed=0).draw(model)
            found.append([samples.configurations, samples.weights, HEISENBERG.local_energy(model, samples)])
    torch.testing.assert_close(*found)


class Shortcuts(nn.Module):
    """A program of an earlier release, which passes on an RBM's shortcuts."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, spins):
        return self.inner(spins)

    def spin_shortcuts(self):
        return self.inner.spin_shortcuts()


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", ["ising", "flips", "heisenberg", "exchanges"])
@pytest.mark.parametrize(
    "wrap", [lambda rbm: rbm, lambda rbm: Symmetrized(rbm, RING, symmetries=RING.translations()[::8])]
)
@pytest.mark.slow
def test_spin_shortcuts_serve_both_samplers(name, wrap):
    (hamiltonian, kind), inner, found, rows = PROBLEMS[name], wrap(random_rbm(16, 1, 0.1)), [], []
    for model in (Shortcuts(inner), Opaque(inner)):
        sampler = kind(hamiltonian, 10, n_proposals=50, burn_in=100, seed=0)
        hamiltonian.local_energy(model, sampler.sample(model))
        with counting(type(model)) as seen:
            found.append([x := sampler.sample(model), hamiltonian.local_energy(model, x), sampler.acceptance])
        found[-1].append(list(getattr(sampler, "shares", {}).values()))
        rows.append(seen.rows)
    torch.testing.assert_close(*found)
    # They cannot flip two spins at once, as the default sampler also does where the magnetization is free.
    assert (1.5 if name == "ising" else 8) * rows[0] <= rows[1]


class Blockade(Jastrow):
    """ψ vanishes where the first two spins are both down."""

    def forward(self, x):
        return super().forward(x) + (x[:, :2].sum(1) > -2).double().log()

    def updates(self, x):
        return BlockadeUpdates(self.couplings, x)


class BlockadeUpdates(JastrowUpdates):
    """Its ratios are finite, and so wrong, where ψ vanishes."""

    def __init__(self, couplings, x):
        super().__init__(couplings, x)
        self.x = x

    def ratios(self, modes, changes):
        others = self.x[:, None].expand(-1, modes.shape[1], -1).scatter_add(2, modes, changes)
        return super().ratios(modes, changes) * (others[..., :2].sum(2) > -2)

    def move(self, modes, changes):
        super().move(modes, changes)
        self.x.scatter_add_(1, modes, changes)


def odd_rbm():
    mirror = torch.tensor([[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0]])
    return Symmetrized(random_rbm(6), SMALL, symmetries=mirror, characters=[1, -1])


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: Blockade(6), odd_rbm, lambda: Product(odd_rbm(), random_rbm(6))])
@pytest.mark.parametrize("wavevector", [0, math.pi / 3])
def test_an_image_on_which_psi_vanishes_sends_the_sum_to_forward_passes(make, wavevector):
    model = Symmetrized(make(), SMALL, symmetries=SMALL.translations(), wavevector=wavevector)
    hamiltonian, found = TransverseFieldIsing(SMALL), []
    for each in (model, Opaque(model)):
        x = SpinSampler(hamiltonian, 40, burn_in=10, seed=0).sample(each)
        found.append([x, hamiltonian.local_energy(each, x)])
    torch.testing.assert_close(*found)


def test_compiled_updates_of_another_psi_are_refused():
    class Borrower(Subclass):
        def updates(self, x, space):
            return super().updates(x, space)

    with pytest.raises(ValueError, match=r"Borrower\.updates returns disagrees"):
        HEISENBERG.local_energy(Borrower(16), HEISENBERG.space.random_states(8))


def test_updates_that_mishandle_a_repeated_mode_are_refused(monkeypatch):
    def overwriting(self, modes, changes):
        steps = changes.new_zeros(*modes.shape[:2], 30).scatter(2, modes, changes)
        return (steps * (self.fields[:, None] + steps @ self.couplings / 2)).sum(2).exp()

    monkeypatch.setattr(JastrowUpdates, "ratios", overwriting)
    hamiltonian = PauliHamiltonian(30, [(-1.0, "X", (0,)), *((-1.0, "XX", (i, i + 1)) for i in range(29))])
    with pytest.raises(ValueError, match="may list a mode again"):
        hamiltonian.local_energy(Jastrow(30), hamiltonian.space.random_states(8))


def test_updates_may_rely_on_what_training_keeps(monkeypatch):
    def without_diagonal(self, modes, changes):
        return original(self, modes, changes) / (self.couplings.diag()[modes] * changes**2 / 2).sum(2).exp()

    model, original, x = Jastrow(16), JastrowUpdates.ratios, HEISENBERG.space.random_states(8)
    model.couplings.data.fill_diagonal_(0)
    monkeypatch.setattr(JastrowUpdates, "ratios", without_diagonal)
    torch.testing.assert_close(HEISENBERG.local_energy(model, x), HEISENBERG.local_energy(Opaque(model), x))


def without_pairs(self, modes, changes):
    return (self.fields.gather(1, modes.flatten(1)).view(modes.shape) * changes).sum(2).exp()


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: Product(RBM(16), Symmetrized(model, RING))])
@pytest.mark.parametrize(
    ("method", "faulty", "message"),
    [
        ("ratios", without_pairs, r"Jastrow\.updates returns disagrees with forward: its method ratios"),
        ("ratios", lambda self, modes, changes: changes, r"JastrowUpdates\.ratios must return .* returned shape"),
        ("ratios", lambda self, modes, changes: None, r"JastrowUpdates\.ratios must return .* a NoneType"),
        ("move", lambda self, modes, changes: None, "so move does not bring"),
        ("move", None, "has no method move"),
    ],
)
def test_faulty_updates_are_refused_even_while_the_weights_are_zero(method, faulty, message, wrap, monkeypatch):
    monkeypatch.setattr(JastrowUpdates, method, faulty)
    model = wrap(Jastrow(16, scale=0))
    with pytest.raises(ValueError, match=message):
        LatticeSampler(HEISENBERG, 8, seed=0).draw(model)
    with pytest.raises(ValueError, match=message):
        HEISENBERG.local_energy(model, HEISENBERG.space.random_states(8))
    assert not any(part.couplings.any() for part in model.modules() if isinstance(part, Jastrow))


@pytest.mark.slow
def test_updates_may_give_up_on_some_moves_but_not_on_all(monkeypatch):
    def without_wide_moves(self, modes, changes):
        return original(self, modes, changes).masked_fill(changes.count_nonzero(2) > 2, math.nan)

    original, model = JastrowUpdates.ratios, Jastrow(16)
    monkeypatch.setattr(JastrowUpdates, "ratios", without_wide_moves)
    found = [LatticeSampler(ISING, 8, burn_in=900, seed=0).sample(each) for each in (model, Opaque(model))]
    assert torch.equal(*found)
    monkeypatch.setattr(JastrowUpdates, "ratios", lambda self, modes, changes: torch.full(modes.shape[:2], math.nan))
    with pytest.raises(ValueError, match="its method ratios is wrong"):
        ISING.local_energy(Jastrow(16), found[0])
    with pytest.warns(UserWarning, match="give no finite ratio"):
        energies = ISING.local_energy(model := Symmetrized(Jastrow(16), RING), found[0])
    torch.testing.assert_close(energies, ISING.local_energy(Opaque(model), found[0]))


def test_a_ratio_without_its_sign_is_refused():
    class Signed(Jastrow):
        def signed(self, x):
            return x[:, ::2].prod(1), self(x)

        def updates(self, x):
            return super().updates(x)

    with pytest.raises(ValueError, match=r"Signed\.updates returns disagrees"):
        HEISENBERG.local_energy(Signed(16), HEISENBERG.space.random_states(8))


class Subclass(RBM):
    def forward(self, spins):
        return 2 * super().forward(spins)


class Counter(Jastrow):
    def updates(self):
        return 3


class Messages(Jastrow):
    def updates(self, features):
        return features.tanh()


def hooked(model):
    model.register_forward_hook(lambda _, __, output: 2 * output)
    return model


@pytest.mark.parametrize(
    ("make", "cause", "path"),
    [
        (lambda: hooked(RBM(6)), "RBM has lost a fast path, because it has a forward hook", "forward passes"),
        (lambda: Symmetrized(hooked(RBM(6)), SMALL), "its part 'model' has a forward hook", "forward passes"),
        (lambda: Subclass(6), "it replaces the method forward", "forward passes"),
        (lambda: Symmetrized(Subclass(6), SMALL), "Subclass has lost", "forward passes"),
        (lambda: nn.utils.parametrizations.weight_norm(RBM(6)), "it is parametrized", "forward passes"),
        (lambda: random_rbm(6, scale=30), "its weights are so large", "forward passes"),
        (lambda: Symmetrized(random_rbm(6, 10, scale=2), SMALL), "its weights are so large", "updates"),
        (lambda: Messages(6), "updates returns a Tensor", "forward passes"),
        (lambda: Counter(6), r"cannot be called as updates\(x\)", "forward passes"),
    ],
)
def test_a_lost_fast_path_is_explained_once(make, cause, path):
    model, hamiltonian = make(), TransverseFieldIsing(SMALL)
    sampler = LatticeSampler(hamiltonian, 8, burn_in=2, seed=0)
    with pytest.warns(UserWarning, match=cause) as said:
        [hamiltonian.local_energy(model, sampler.draw(model)) for _ in range(2)]
    assert len(said) == 1
    assert path_of(model, hamiltonian.space) == path


@pytest.mark.filterwarnings("error")
def test_models_without_a_fast_path_to_lose_say_nothing():
    class OwnShortcuts(RBM):
        def spin_shortcuts(self):
            return super().spin_shortcuts()

    ising, hubbard = TransverseFieldIsing(SMALL), Hubbard(SMALL, 4.0, 3, 3)
    cases = (
        (hooked(Opaque(RBM(6))), ising, "forward passes"),
        (randomised(OwnShortcuts(6)), ising, "updates"),
        (hooked(Symmetrized(random_backflow(SMALL, 3, 3), SMALL)), hubbard, "forward passes"),
    )
    for model, hamiltonian, path in cases:
        LatticeSampler(hamiltonian, 8, burn_in=2, seed=0).draw(model)
        assert path_of(model, hamiltonian.space) == path


@pytest.mark.parametrize("name", ["heisenberg", "exchanges", "hops"])
def test_a_pickled_sampler_holds_nothing_of_the_sweep(name):
    hamiltonian, kind = PROBLEMS[name]
    sampler = kind(hamiltonian, 4, burn_in=0, seed=0)
    sampler.draw(Jastrow(hamiltonian.space.n_modes))
    assert b"_sweep" not in pickle.dumps(sampler)
