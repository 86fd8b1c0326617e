import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import Opaque, amplitudes, autograd_jacobian, exact_energy, flat, random_rbm, random_spins, train
from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, PauliHamiltonian, TransverseFieldIsing
from torch_prime_sr.models import RBM, SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import FullSum, SpinSampler

pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry", "ignore:This Hamiltonian has positive")
RING = Lattice.chain(6)
PAIR = [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0]]
SECTORS = [
    {},
    {"spin_inversion": True},
    {"wavevector": math.pi / 3},
    {"wavevector": math.pi, "spin_inversion": True, "spin_parity": -1},
    {"symmetries": PAIR[::-1], "characters": [-1, 1]},
]


def lowest_at(hamiltonian, wavevector, rotated_sites=(), parity=None):
    """Diagonalise on a ring, with the other wavevectors lifted out of the way."""
    states = hamiltonian.basis_states()
    signs = states[:, list(rotated_sites)].prod(1).numpy()
    matrix = hamiltonian.to_sparse().toarray() * np.outer(signs, signs)
    for images, value in [(states.roll(-1, 1), np.exp(-1j * wavevector))] + [(-states, parity)] * bool(parity):
        miss = (images[:, None] == states).all(2).double().numpy() - value * np.eye(len(states))
        matrix = matrix + 1e3 * miss.conj().T @ miss
    return np.linalg.eigvalsh(matrix)[0]


@pytest.mark.parametrize(
    ("lattice", "wavevector", "n_symmetries"),
    [
        (RING, [2 * math.pi / 3], 6),
        (Lattice.square(4), [math.pi / 2, 0], 32),
        (Lattice.square(4), [math.pi, math.pi], 128),
        (Lattice.triangular(3), [4 * math.pi / 3, 0], 54),
        (Lattice.honeycomb(3), [4 * math.pi / 3, 0], 54),
        (Lattice.kagome(2), [0, 2 * math.pi / 3**0.5], 16),
    ],
)
def test_a_translation_multiplies_the_state_by_its_phase(lattice, wavevector, n_symmetries):
    model = Symmetrized(random_rbm(lattice.n_sites), lattice, wavevector=wavevector)
    x, positions = random_spins(5, lattice.n_sites), lattice.positions
    assert len(model.site_permutations()) == n_symmetries
    assert model(x).isfinite().any()
    for row in lattice.translations():
        phase = (-1j * ((positions[row[0]] - positions[0]) @ positions.new_tensor(wavevector))).exp()
        torch.testing.assert_close(model(x[:, row]).exp(), phase * model(x).exp())


def test_a_magnon_of_wavevector_k_is_the_wave_exp_ikr():
    psi = amplitudes(Symmetrized(random_rbm(6), RING, wavevector=math.pi / 3), 1 - 2 * torch.eye(6).double())
    np.testing.assert_allclose(psi / psi[0], np.exp(1j * math.pi / 3 * np.arange(6)))


def test_characters_follow_their_rows_and_survive_a_change_of_precision():
    rows, x = RING.translations().flip(0), random_spins(8, 6)
    characters = (1j * math.pi / 3 * rows[:, 0]).exp()
    model = (
        Symmetrized(random_rbm(6), RING, True, symmetries=rows, characters=characters, spin_parity=-1).float().double()
    )
    torch.testing.assert_close(model(-x).exp(), -model(x).exp())
    for row, character in zip(rows, characters, strict=True):
        torch.testing.assert_close(model(x[:, row]).exp(), character * model(x).exp(), rtol=1e-6, atol=1e-9)


class Signed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(6, 1).double()

    def signed(self, x):
        value = self.layer(x)[:, 0].sin()
        return value.sign(), value.abs().log()

    def forward(self, x):
        return self.signed(x)[1]


def test_a_model_with_a_sign_keeps_it_in_projections_and_local_energies():
    inner, hamiltonian = Signed(), Heisenberg(RING, j2=0.5)
    x = hamiltonian.basis_states()
    expected = np.mean([amplitudes(inner, x[:, row]) for row in PAIR], axis=0)
    np.testing.assert_allclose(amplitudes(Symmetrized(inner, RING, symmetries=PAIR), x), expected, atol=1e-12)
    psi = amplitudes(inner, x)
    np.testing.assert_allclose(hamiltonian.local_energy(inner, x), hamiltonian.to_sparse() @ psi / psi)


@pytest.mark.parametrize("sector", SECTORS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_projected_rbms_fast_paths_match_the_general_ones(sector, dtype):
    model = Symmetrized(random_rbm(6, dtype=dtype), RING, **sector)
    assert model.spin_shortcuts() is not None
    strings = PauliHamiltonian(6, [(1.0, "XYXY", (0, 1, 3, 4)), (0.5, "XXX", (1, 2, 5)), (0.3, "Y", (2,))])
    for hamiltonian in (TransverseFieldIsing(RING), Heisenberg(RING, j2=0.3), strings):
        x, general = (SpinSampler(hamiltonian, 20, seed=0, burn_in=10).sample(each) for each in (model, Opaque(model)))
        assert torch.equal(x, general)
        torch.testing.assert_close(hamiltonian.local_energy(model, x), hamiltonian.local_energy(Opaque(model), x))
    torch.testing.assert_close(log_derivatives(model, x[:4]).dense(), autograd_jacobian(model, x[:4]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.complex64])
def test_a_small_group_keeps_the_factors_and_gives_the_same_step(dtype):
    hamiltonian = TransverseFieldIsing(RING)
    model = Symmetrized(random_rbm(6, alpha=3, dtype=dtype), RING, symmetries=PAIR, characters=[1, -1])
    twin, x = Opaque(copy.deepcopy(model)), SpinSampler(hamiltonian, 12, seed=0).sample(model)
    assert len(model.jacobian_blocks(x)) == 2
    for each in (model, twin):
        PrimeSR(each.parameters()).step(
            jacobian=log_derivatives(each, x), local_energies=hamiltonian.local_energy(each, x)
        )
    torch.testing.assert_close(flat(model), flat(twin), atol=300 * torch.finfo(dtype).eps ** 0.75, rtol=0)


def test_large_weights_and_other_inputs_take_the_general_path():
    assert Symmetrized(random_rbm(6, scale=30), RING).spin_shortcuts() is None
    model, x = Symmetrized(random_rbm(6), RING), torch.rand(3, 6).double()
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
def test_no_walker_starts_where_the_projection_vanishes(wrap):
    model, hamiltonian = wrap(Symmetrized(random_rbm(6), RING, wavevector=math.pi / 3)), TransverseFieldIsing(RING)
    assert model(torch.tensor([[1.0, -1] * 3, [1] * 6]).double()).real.tolist() == [-math.inf] * 2
    x = SpinSampler(hamiltonian, 300, n_proposals=1, burn_in=0, seed=0).sample(model)
    assert hamiltonian.local_energy(model, x).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("index", "lr"), [(0, "auto"), (1, "auto"), (2, "auto"), (3, "auto"), (1, 0.02), (3, 0.02)])
def test_the_lowest_level_of_a_wavevector_is_found_from_the_default_weights(index, lr):
    hamiltonian, wavevector = Heisenberg(RING), index * math.pi / 3
    model = Symmetrized(RBM(6, 3, torch.complex128), RING, wavevector=wavevector)
    optimizer = PrimeSR(model.parameters(), lr)
    train(model, hamiltonian, FullSum(hamiltonian), optimizer, 80, cooldown_schedule(optimizer, 80))
    assert exact_energy(model, hamiltonian) == pytest.approx(lowest_at(hamiltonian, wavevector), rel=5e-3)


def test_only_an_untrained_rbm_in_a_named_sector_is_widened():
    for rbm, sector, changes in [(RBM(6), SECTORS[2], True), (RBM(6), {}, False), (random_rbm(6), SECTORS[2], False)]:
        before = flat(rbm)
        assert torch.equal(flat(Symmetrized(rbm, RING, **sector)), before) != changes


@pytest.mark.parametrize("make", [FullSum, SpinSampler])
def test_a_projection_that_vanishes_everywhere_is_refused(make):
    with pytest.raises(ValueError, match="zero on every state"):
        make(Heisenberg(RING)).sample(Symmetrized(SymmetricRBM(RING), RING, wavevector=math.pi))
    with pytest.raises(ValueError, match="zero on every state"):
        make(Heisenberg(RING, magnetization=4)).sample(
            Symmetrized(RBM(6), RING, symmetries=RING.symmetries(), characters=reflections())
        )


def reflections(ring=RING):
    return [1 if (row[1] - row[0]) % ring.n_sites == 1 else -1 for row in ring.symmetries()]


@pytest.mark.parametrize(
    ("lattice", "sector", "message"),
    [
        (RING, {"wavevector": 1.5}, r"no wavevector.*0, 0.3333, 0.6667, 1, "),
        (Lattice.square(3, 2), {"wavevector": math.pi}, r"no wavevector.*\(0.6667, 1\)"),
        (Lattice.chain(6, periodic=False), {"wavevector": math.pi}, "open lattice has no wavevector"),
        (Lattice(6, RING.bonds), {"wavevector": 0}, "built-in lattice"),
        (RING, {"symmetries": PAIR, "characters": [1, 1j]}, "representation"),
        (RING, {"symmetries": PAIR, "characters": [0, 0]}, "representation"),
        (RING, {"symmetries": PAIR, "characters": [1]}, "one number for each"),
        (RING, {"symmetries": PAIR, "wavevector": math.pi / 3}, "do not keep the wavevector"),
        (RING, {"wavevector": math.pi, "characters": [1] * 12}, "contradict"),
        (RING, {"spin_parity": -1}, "needs spin_inversion"),
        (RING, {"spin_parity": 0}, "1 or -1"),
        (Lattice.chain(5), {"characters": reflections(Lattice.chain(5))}, "sector is empty"),
    ],
)
def test_bad_sectors_are_refused(lattice, sector, message):
    with pytest.raises(ValueError, match=message):
        Symmetrized(RBM(lattice.n_sites), lattice, **sector)


@pytest.mark.parametrize(
    ("lattice", "wavevector"), [(Lattice.square(4, 2), [math.pi] * 2), (Lattice.square(3), [0, math.tau / 3])]
)
def test_a_projections_zeros_are_not_taken_for_symmetries(lattice, wavevector):
    hamiltonian = Heisenberg(lattice)
    model = Symmetrized(RBM(lattice.n_sites, 2, torch.complex128), lattice, lattice.n_sites == 8, wavevector=wavevector)
    assert hamiltonian.local_energy(model, SpinSampler(hamiltonian, 5).sample(model)).isfinite().all()


def test_a_state_that_nearly_cancels_has_a_local_energy_wherever_it_has_a_weight():
    hamiltonian, n_weighted = TransverseFieldIsing(RING), []
    for scale in torch.logspace(-16, -11, 11).tolist():
        model = Symmetrized(rbm := RBM(6, 1), RING, wavevector=math.pi / 3)
        for parameter in rbm.parameters():
            parameter.data.normal_(std=scale)
        weighted = model(hamiltonian.basis_states()).real.isfinite()
        assert hamiltonian.local_energy(model, hamiltonian.basis_states())[weighted].isfinite().all()
        n_weighted.append(weighted.sum())
    assert n_weighted[0] == 0 < n_weighted[-1]


@pytest.mark.parametrize(("n_sites", "finding"), [(6, "is not in it"), (20, "Hamiltonian lacks that symmetry")])
def test_a_group_that_the_hamiltonian_does_not_share_gets_a_caveat(n_sites, finding):
    model = Symmetrized(random_rbm(n_sites, alpha=1), Lattice.chain(n_sites), wavevector=0)
    assert finding in TransverseFieldIsing(Lattice.chain(n_sites, periodic=False)).find_caveat(model)
    assert TransverseFieldIsing(Lattice.chain(n_sites)).find_caveat(model) is None
