"""`PairProduct`: its amplitudes against second quantisation, and its fast paths against the plain ones."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import autograd_jacobian
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr._kernels.switch import without_kernels
from torch_prime_sr._lattices.lattice import crystal_of
from torch_prime_sr._lattices.pairing import in_plane_pairs
from torch_prime_sr._lattices.sectors import distinct_wavevectors, sectors_at
from torch_prime_sr._updates.path import path_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.hamiltonians import TJ, Heisenberg, Hubbard
from torch_prime_sr.models import PairProduct
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.samplers import LatticeSampler
from torch_prime_sr.spaces import Bosons, Fermions, Spins

RING, LADDER = Lattice.chain(6), Lattice.square(4, 2)
CYLINDER = Lattice.square(4, 3, periodic=(True, False))
pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry")
CASES = {
    "singlet": (Heisenberg(LADDER, j2=0.5), {"n_filters": 2}),
    "odd pairs": (Heisenberg(RING), {"singlet": False, "n_filters": 17, "cell": 6}),
    "antiperiodic": (Heisenberg(Lattice.chain(8)), {"antiperiodic": [True]}),
    "triplet": (Heisenberg(RING, magnetization=2), {"cell": 2, "n_filters": 1}),
    "odd lattice": (Heisenberg(Lattice.triangular(3), magnetization=-1), {}),
    "cylinder": (Heisenberg(CYLINDER, j2=0.3), {}),
    "momentum": (Heisenberg(RING), {"wavevector": 2 * math.pi / 3, "spin_parity": -1}),
    "hubbard": (Hubbard(RING, 4.0, 3, 3), {"n_filters": 3}),
    "unequal": (Hubbard(RING, 4.0, 1, 3), {"n_filters": 1, "cell": 3}),
    "twist": (
        Hubbard(RING, 4.0, 2, 2, twist=0.7),
        {"symmetries": RING.translations(), "dtype": torch.complex128, "n_filters": 1},
    ),
    "t-j": (TJ(RING, 0.5, 2, 2), {"n_filters": 2}),
    "spins in plane": (Heisenberg(LADDER, magnetization=2), {"in_plane": True, "antiperiodic": [True, False]}),
    "half filled in plane": (Hubbard(RING, 4.0, 3, 3), {"in_plane": True, "n_filters": 2}),
    "holes in plane": (TJ(RING, 0.5, 2, 2), {"in_plane": True, "n_filters": 1, "cell": 6}),
    "doublons in plane": (Hubbard(RING, 4.0, 4, 3), {"in_plane": True, "cell": 6}),
}
# The loops for complex numbers take long to compile.
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name in ("momentum", "twist"))) for name in CASES]


def made(name):
    hamiltonian, settings = CASES[name]
    torch.manual_seed(0)
    model = PairProduct(hamiltonian.space, hamiltonian.lattice, **settings)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model, hamiltonian


@torch.no_grad()
def amplitudes(model, states):
    signs, logs = wavefunction.signed(model, states)
    return logs.exp() * (1 if signs is None else signs)


def support(model, hamiltonian):
    states = hamiltonian.space.states()
    sizes = amplitudes(model, states).abs()
    return states[sizes > 1e-4 * sizes.max()]


def expanded(pairs, space, rotated):
    """Multiply out `(Σ f[i, j] c†ᵢ↑ c†ⱼ↓)ⁿ` and the unpaired orbitals, by sorting the operators of every product."""
    n_sites, pairs, found = space.n_sites, pairs.tolist(), []
    for state in space.states().tolist():
        if space.is_fermionic:
            ups, downs = ([site for site in range(n_sites) if state[site + shift]] for shift in (0, n_sites))
        else:
            ups, downs = ([site for site in range(n_sites) if state[site] == spin] for spin in (1, -1))
        size, total = max(len(ups), len(downs)), 0
        rows, columns = ([*sites, *range(n_sites, n_sites + size - len(sites))] for sites in (ups, downs))
        for partners in itertools.permutations(columns):
            # Electrons are ordered by spin and then by site, and spins by site alone.
            down_place = (lambda site: n_sites + site) if space.is_fermionic else (lambda site: site)
            paired = sorted(zip(rows, partners, strict=True), key=lambda pair: max(*pair, n_sites - 1))
            places = [place for i, j in paired for place in [i] * (i < n_sites) + [down_place(j)] * (j < n_sites)]
            swaps = sum(first > second for first, second in itertools.combinations(places, 2))
            total += (-1) ** swaps * math.prod(pairs[i][j] for i, j in paired)
        found.append(total * (-1) ** len(rotated.intersection(downs)))
    return torch.tensor(found, dtype=torch.complex128)


def of_mixed_orbitals(pairs, space, rotated):
    """Return the determinant of the orbitals `c†ⱼ↓ + Σ f[i, j] c†ᵢ↑`, with the unpaired ones added or taken out."""
    n_sites, spins = space.n_sites, space.states()
    orbitals = torch.cat([pairs[:n_sites], torch.eye(n_sites, len(pairs))])
    if pairs[n_sites:].any():
        orbitals = orbitals[:, :n_sites] @ torch.linalg.svd(pairs[n_sites:, :n_sites]).Vh[len(pairs) - n_sites :].mH
    if space.is_fermionic:
        return torch.linalg.det(orbitals[spins.nonzero()[:, 1].view(len(spins), -1)]).to(torch.complex128)
    signs = spins[:, sorted(rotated)].prod(1)
    return (signs * torch.linalg.det(orbitals[torch.arange(n_sites) + n_sites * (spins < 0)])).to(torch.complex128)


def assert_parallel(found, expected):
    found = found.to(expected.dtype)
    torch.testing.assert_close(found * (expected.conj() @ expected) / (expected.conj() @ found), expected)


def projected(model, space, vector):
    states, total = space.states(), 0
    parity = [symmetry for symmetry in model.symmetries() if symmetry.sign < 0]
    for symmetry in (replace(each, sign=1) for each in model.symmetries() if each.sign > 0):
        images, signs = space.image(states, symmetry.sites, 1)
        total = total + symmetry.character.conjugate() * signs * vector[space.index(images)]
    total = total + vector
    for symmetry in parity:
        images, signs = space.image(states, symmetry.sites, -1)
        total = total + symmetry.character * signs * total[space.index(images)]
    return total


@pytest.mark.parametrize("name", [name for name in CASES if name != "cylinder"])
def test_it_is_the_projected_product_of_pairs_times_its_factor(name):
    model, hamiltonian = made(name)
    space, states = hamiltonian.space, hamiltonian.space.states()
    expand = of_mixed_orbitals if "plane" in name else expanded
    expected = projected(model, space, expand(model.pairs().detach(), space, hamiltonian.rotated_sites))
    with_factor = amplitudes(model, states)
    for parameter in model.factor.parameters():
        parameter.data.zero_()
    assert_parallel(amplitudes(model, states), expected)
    # The factor keeps the sector.
    assert_parallel(with_factor, projected(model, space, with_factor.to(torch.complex128)))


@pytest.mark.parametrize(
    "hamiltonian", [Heisenberg(LADDER), Hubbard(Lattice.square(3, 2), 4.0, 2, 2)], ids=["spins", "electrons"]
)
@pytest.mark.slow
def test_every_sector_has_its_projection_or_is_refused(hamiltonian, backend):
    space, crystal, n_built = hamiltonian.space, crystal_of(hamiltonian.lattice), 0
    sectors = [sector for vector in distinct_wavevectors(crystal) for sector in sectors_at(crystal, vector)]
    for sector, parity in itertools.product(sectors, (1, -1)):
        numbers = {"symmetries": sector.symmetries, "characters": sector.characters, "spin_parity": parity}
        try:
            model = PairProduct(space, hamiltonian.lattice, singlet=False, cell=crystal.shape, **numbers)
        except ValueError as error:
            if "vanishes" not in str(error):
                raise
            continue
        expected = projected(model, space, expanded(model.pairs().detach(), space, hamiltonian.rotated_sites))
        assert_parallel(amplitudes(model, space.states()), expected)
        check_fast_paths(model, hamiltonian)
        n_built += 1
    assert n_built > len(sectors)


def check_fast_paths(model, hamiltonian):
    space, samples = hamiltonian.space, support(model, hamiltonian)[::3]
    psi = amplitudes(model, space.states()).to(torch.complex128)
    expected = (torch.from_numpy(hamiltonian.to_sparse() @ psi.numpy()) / psi)[space.index(samples)]
    found = hamiltonian.local_energy(model, samples)
    torch.testing.assert_close(found.to(expected.dtype), expected, rtol=1e-5, atol=1e-5)
    # Autograd has no derivative where one image's determinant vanishes.
    rows = autograd_jacobian(model, samples[:6])
    kept = rows.isfinite().all(1)
    torch.testing.assert_close(log_derivatives(model, samples[:6]).dense()[kept], rows[kept], rtol=1e-5, atol=1e-5)
    assert kept.any()


@pytest.mark.parametrize("name", NAMES)
def test_local_energies_and_derivatives_are_those_of_the_matrix_and_of_autograd(name, backend):
    model, hamiltonian = made(name)
    check_fast_paths(model, hamiltonian)
    assert path_of(model, hamiltonian.space) == ("compiled" if backend == "numba" else "updates")


class ByForwardPasses(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.space = [inner], inner.space

    def forward(self, samples):
        return self.inner[0](samples)


@pytest.mark.parametrize("name", NAMES)
def test_all_three_sweeps_take_the_same_walk(name):
    model, hamiltonian = made(name)

    def walk(walking):
        sampler = LatticeSampler(hamiltonian, 12, power=1.0, burn_in=0, n_proposals=40, seed=0)
        sampler.adopt_walkers(sampler.state_dict() | {"walkers": support(model, hamiltonian)[-12:]})
        samples = sampler.draw(walking)
        assert sampler.acceptance > 0.02
        return samples.configurations, samples.weights / samples.weights.sum()

    compiled = walk(model)
    with without_kernels():
        torch.testing.assert_close(walk(model), compiled, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(walk(ByForwardPasses(model)), compiled, rtol=1e-5, atol=1e-6)


def test_turning_all_spins_over_costs_the_plain_updates_no_digits():
    torch.manual_seed(0)
    hamiltonian = Heisenberg(Lattice.square(8), j2=0.5)
    model, x = PairProduct(hamiltonian.space, hamiltonian.lattice), hamiltonian.space.random_states(4).double()
    updates, modes = model.updates(x), torch.arange(64).expand(4, -1)
    for _ in range(6):
        updates.move(modes, -2 * x)
        x = -x
    ratios = updates.ratios(modes[:, None], -2 * x[:, None])
    torch.testing.assert_close(ratios, torch.ones_like(ratios), rtol=0, atol=1e-8)


def test_short_pairs_whose_images_are_mostly_singular_give_the_exact_state_of_majumdar_and_ghosh(backend):
    hamiltonian, dimers = Heisenberg(Lattice.chain(8), j2=0.5), torch.block_diag(*[1 - torch.eye(2)] * 4)
    model = PairProduct(hamiltonian.space, hamiltonian.lattice, pairs=dimers)
    samples = LatticeSampler(hamiltonian, 20, seed=0).sample(model)
    assert len(samples.unique(dim=0)) > 8
    torch.testing.assert_close(
        hamiltonian.local_energy(model, samples), samples.new_full((20,), -12), rtol=0, atol=1e-5
    )
    # Finite differences see the singular images' share of the derivative.
    direction, rows = torch.randn_like(model.amplitudes), log_derivatives(model, samples).dense()
    with torch.no_grad():
        model.amplitudes += 1e-5 * direction
        ahead = model(samples)
        model.amplitudes -= 2e-5 * direction
        slopes = (ahead - model(samples)) / 2e-5
    torch.testing.assert_close(rows[:, : len(direction)] @ direction, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("name", "cell"), [("singlet", (4, 2)), ("antiperiodic", 8), ("hubbard", 6), ("triplet", 6)])
def test_a_larger_model_takes_over_the_state_and_then_gets_noise(name, cell):
    small, hamiltonian = made(name)
    settings = CASES[name][1] | {"cell": cell, "n_filters": 4, "singlet": False}
    large, states = PairProduct(hamiltonian.space, hamiltonian.lattice, **settings), hamiltonian.space.states()
    large.factor.filters.data.zero_()
    large.start_from(small, noise=0)
    assert_parallel(amplitudes(large, states), amplitudes(small, states))
    before = large.pairs().detach()
    large.start_from(small)
    old, new = (amplitudes(model, states) for model in (small, large))
    assert (large.pairs() - before).std() > 0.005 * before.std()
    assert abs(old @ new) > 0.9 * old.norm() * new.norm()


def test_real_pairs_get_noise_when_they_become_complex():
    small, hamiltonian = made("singlet")
    large = PairProduct(hamiltonian.space, hamiltonian.lattice, n_filters=2, dtype=torch.complex128)
    large.start_from(small)
    assert 0.005 < large.pairs().imag.norm() / large.pairs().real.norm() < 0.3


@pytest.mark.parametrize("hamiltonian", [Heisenberg(LADDER), Hubbard(RING, 4.0, 3, 3)], ids=["spins", "electrons"])
def test_filters_act_without_their_second_order(hamiltonian):
    torch.manual_seed(0)
    factor = PairProduct(hamiltonian.space, hamiltonian.lattice, n_filters=16).factor
    states = Layout(hamiltonian.space).states(hamiltonian.space.states())
    factor.filters.data /= 10
    weak = factor(states).std().item()
    factor.filters.data *= 2
    assert factor(states).std().item() / weak == pytest.approx(2**4, rel=0.02)


@pytest.mark.parametrize("counts", [(3, 3), (2, 2), (4, 3)])
def test_a_mean_field_in_the_plane_fills_the_lowest_orbitals_of_a_field_along_x(counts):
    torch.manual_seed(0)
    up, down = (matrix + matrix.T for matrix in torch.randn(2, 6, 6, dtype=torch.float64))
    whole = torch.cat([torch.cat([up + down, up - down], 1), torch.cat([up - down, up + down], 1)])
    filled, space = torch.linalg.eigh(whole).eigenvectors[:, : sum(counts)], Fermions(6, *counts)
    expected = torch.linalg.det(filled[space.states().nonzero()[:, 1].view(-1, sum(counts))])
    settings = {"in_plane": True, "cell": 6, "symmetries": torch.arange(6)[None]}
    model = PairProduct(space, RING, pairs=in_plane_pairs(up, down, counts), **settings)
    assert_parallel(amplitudes(model, space.states()), expected)


@pytest.mark.parametrize(
    ("space", "lattice", "settings", "message"),
    [
        (Spins(6, magnetization=0), RING, {"cell": 4}, "does not tile .* Use one of 1, 2, 3, 6"),
        (Spins(12, magnetization=0), CYLINDER, {"cell": (2, 1)}, "span it along an open axis"),
        (Spins(6), RING, {}, "Fix one, as with magnetization 0"),
        (Spins(6, 1, 0), RING, {}, "Use an RBM"),
        (Bosons(6, 3), RING, {}, "Use an RBM"),
        (Fermions(6, 3, None), RING, {}, "Backflow"),
        (Fermions(6, 2, 2), RING, {"cell": 2, "wavevector": math.pi / 3}, "vanishes .* suits this sector is 6"),
        (Spins(6, magnetization=4), RING, {"cell": 2}, "room for only 2 unpaired"),
        (Spins(6, magnetization=2), RING, {"singlet": True}, "Set singlet to false"),
        (Spins(4, magnetization=0), Lattice.chain(4), {"wavevector": math.pi / 2}, "vanishes.* sector is empty"),
        (Fermions(6, 2, 2), RING, {"antiperiodic": [True]}, "is for spins"),
        (Fermions(6, 2, 2), RING, {"in_plane": True, "spin_parity": 1}, "Leave out spin_parity or in_plane"),
        (Fermions(6, 2, 2), RING, {"pairs": torch.ones(2, 2)}, r"shape \(6, 6\)"),
    ],
)
def test_bad_input_is_refused_with_its_cure(space, lattice, settings, message):
    with pytest.raises(ValueError, match=message):
        PairProduct(space, lattice, **settings)


def test_a_model_of_another_sign_rule_gets_a_caveat():
    model = PairProduct(Spins(8, magnetization=0), LADDER)
    assert "Build it on hamiltonian.space" in Heisenberg(LADDER).find_caveat(model)
