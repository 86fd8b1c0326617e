import copy

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import amplitudes, exact_energy, random_backflow, random_rbm, small_ferminet, train
from tests.samplers.test_fermion import HUBBARD, KITE
from torch_prime_sr import Lattice, Molecule, PrimeSR, cooldown_schedule, estimate_energy
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Orthogonal, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import ElectronSampler, FullSum, SpinSampler

RING = TransverseFieldIsing(Lattice.chain(4), field=1.5)
LEVELS, STATES = np.linalg.eigh(RING.to_sparse().toarray())


class Table(nn.Module):
    """Any state of the ring."""

    def __init__(self, amplitudes):
        super().__init__()
        self.amplitudes = nn.Parameter(torch.tensor(amplitudes, dtype=torch.complex128))

    def forward(self, spins):
        return (((spins[:, None] * RING.basis_states()).sum(-1) == 4) * self.amplitudes).sum(1).log()


@pytest.mark.parametrize(
    ("hamiltonian", "make"),
    [(RING, lambda: random_rbm(4, dtype=torch.complex128)), (HUBBARD, lambda: random_backflow(KITE, 2, 1))],
)
def test_local_energies_and_overlaps_are_those_of_the_dense_operator(hamiltonian, make):
    model, *lower = make(), make(), make()
    penalised = Orthogonal(hamiltonian, [(each, FullSum(hamiltonian)) for each in lower], penalty=3)
    sampler, states = FullSum(penalised), hamiltonian.basis_states()
    psi, *phis = (each / np.linalg.norm(each) for each in (amplitudes(m, states) for m in (model, *lower)))
    expected = (hamiltonian.to_sparse() @ psi + 3 * sum(phi * np.vdot(phi, psi) for phi in phis)) / psi
    np.testing.assert_allclose(penalised.local_energy(model, sampler.sample(model)), expected, rtol=1e-9)
    with pytest.warns(RuntimeWarning, match="lower state"):
        overlaps = [each.mean for each in penalised.overlaps(model, sampler, 2)]
    assert overlaps == pytest.approx([abs(np.vdot(phi, psi)) ** 2 for phi in phis])
    assert estimate_energy(model, penalised, sampler).mean == pytest.approx(exact_energy(model, hamiltonian))


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["auto", 0.3])
def test_training_finds_the_next_level_unless_the_penalty_is_below_the_gap(penalty):
    model = Table(STATES[:, 0] + 0.1 * np.random.default_rng(0).normal(size=(16, 2)) @ [1, 1j])
    penalised = Orthogonal(RING, [(Table(1e30 * STATES[:, 0]), FullSum(RING))], penalty)
    optimizer, sampler = PrimeSR(model.parameters(), "auto"), FullSum(RING)
    train(model, penalised, sampler, optimizer, 200, cooldown_schedule(optimizer, 200))
    assert exact_energy(model, RING) == pytest.approx(LEVELS[int(penalty == "auto")], rel=1e-3)
    if penalty == "auto":
        assert penalised.penalty > LEVELS[1] - LEVELS[0] > 0.3
        assert penalised.overlaps(model, sampler)[0].mean < 1e-3
    else:
        with pytest.warns(RuntimeWarning, match="has collapsed onto lower state 1"):
            penalised.overlaps(model, sampler)


def test_a_batch_keeps_its_lower_samples_a_new_one_does_not_and_the_state_resumes():
    model, lower = random_rbm(4, dtype=torch.complex128), random_rbm(4)
    penalised, other = (Orthogonal(RING, [(lower, SpinSampler(RING, 20, seed=seed))]) for seed in (0, 1))
    x = SpinSampler(penalised, 20, seed=0).sample(model)
    first = penalised.local_energy(model, x)
    assert torch.equal(penalised.local_energy(model, x), first)
    other.load_state_dict(penalised.state_dict())
    twin, second = copy.deepcopy(penalised), penalised.local_energy(model, x.clone())
    assert not torch.allclose(second, first)
    assert torch.equal(other.local_energy(model, x), second)
    assert torch.equal(twin.local_energy(model, x), second)


def test_bad_input_names_its_cure():
    model, helium, hydrogen = random_rbm(4), Molecule.named("He"), Molecule.named("H2")
    with pytest.raises(TypeError, match=r"\[\(model, sampler\)"):
        Orthogonal(RING, (model, FullSum(RING)))
    with pytest.raises(ValueError, match="positive"):
        Orthogonal(RING, [(model, FullSum(RING))], penalty=0)
    with pytest.raises(ValueError, match="itself"):
        Orthogonal(RING, [(model, FullSum(RING))]).local_energy(model, RING.basis_states())
    with pytest.warns(UserWarning, match="both positive"):
        Orthogonal(RING, [(model, FullSum(RING))]).local_energy(random_rbm(4), RING.basis_states())
    state = small_ferminet(hydrogen), ElectronSampler(ElectronicHamiltonian(hydrogen))
    with pytest.raises(ValueError, match="Train the lower state on this Hamiltonian"):
        Orthogonal(ElectronicHamiltonian(helium), [state])


def test_a_full_sum_is_weighted_when_the_penalty_is_chosen():
    mixture = Table((STATES[:, 1] + 0.05 * STATES[:, 0]).astype(complex))
    penalised = Orthogonal(RING, [(Table(STATES[:, 0]), FullSum(RING))])
    found = penalised.without_penalty(penalised.local_energy(mixture, FullSum(RING).draw(mixture)))[1]
    assert found["overlap_with_lower"] == pytest.approx(0.05**2 / (1 + 0.05**2))
    assert found["penalty"] == pytest.approx(2.5 * (LEVELS[1] - LEVELS[0]), rel=0.01)


def test_an_rbm_with_a_node_starts_far_from_a_positive_state():
    def mean_phase(**options):
        amplitudes = RBM(4, 2, torch.complex128, **options)(RING.basis_states()).exp()
        return amplitudes.sum().abs() / amplitudes.abs().sum()

    assert mean_phase(node=True) < 0.2 < 0.99 < mean_phase()
    with pytest.raises(ValueError, match="complex"):
        RBM(4, node=True)
