"""On small random problems, every observable under every sampler has its value from dense matrices.

Those are built here from Kronecker products, in the original basis, and know nothing of sign rules.
"""

import math
import random
from functools import reduce
from itertools import product

import numpy as np
import pytest
import torch

from tests.helpers import Amplitudes
from torch_prime_sr import Lattice
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr.hamiltonians import TJ, BoseHubbard, Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.observables import SpinCorrelation, StructureFactor, estimate_observables
from torch_prime_sr.operators import create, destroy, sx, sy, sz
from torch_prime_sr.samplers import (
    AutoregressiveSampler,
    DirectSampler,
    FermionSampler,
    FullSum,
    LatticeSampler,
    MetropolisSampler,
    SpinSampler,
)
from torch_prime_sr.spaces import Spins


def random_problem(seed):
    """Return a Hamiltonian, which may have gone through some arithmetic, and the factor of its spin observables."""
    chance = random.Random(seed)
    kind = ["pauli", "spin", "ising", "by hand", "spin 1", "hubbard", "t-j", "bosons"][seed % 8]
    ring, sites = Lattice.chain(4), chance.sample(range(4), chance.randint(1, 3))
    twist, delta = chance.choice([None, 0.7]), chance.uniform(-0.9, 2)
    if kind == "by hand":
        space = Spins(4)
        hamiltonian = sum(s(space, i) * s(space, j) for i, j in ring.bonds for s in (sx, sy, sz)).rotated(sites)
        hamiltonian.lattice = ring
    else:
        hamiltonian = {
            "pauli": lambda: Heisenberg(ring, delta=delta, twist=twist),
            "spin": lambda: Heisenberg(ring, delta=delta, spin=0.5),
            "ising": lambda: TransverseFieldIsing(ring, -1),
            "spin 1": lambda: Heisenberg(Lattice.chain(3, periodic=False), delta=delta, spin=1),
            "hubbard": lambda: Hubbard(Lattice.chain(3), 4, 2, 1, twist=twist).rotated(sites),
            "t-j": lambda: TJ(ring, 0.5, 2, 1, twist=twist),
            "bosons": lambda: BoseHubbard(ring, 2, 3, 2, twist=twist).rotated(sites),
        }[kind]()
    changes = [lambda h: h, lambda h: 1 * h, lambda h: h.adjoint() + 0.5, lambda h: (h + h) / 2]
    return chance.choice(changes)(hamiltonian), 2 if kind in ("pauli", "ising") else 1


class Dense:
    """A state in the product of all modes' levels, and the matrices of single modes there."""

    def __init__(self, space, psi):
        self.space, self.size = space, len(space.values)
        self.psi = np.zeros(self.size**space.n_modes, complex)
        self.psi[space.levels(space.states()).numpy() @ self.size ** np.arange(space.n_modes)[::-1]] = psi

    def placed(self, matrix, mode):
        string = np.diag([1.0, -1.0]) if self.space.is_fermionic else np.eye(self.size)
        return reduce(np.kron, [*[string] * mode, matrix, *[np.eye(self.size)] * (self.space.n_modes - mode - 1)])

    def lowering(self, mode):
        return self.placed(np.diag(np.sqrt(np.arange(1, self.size)), 1), mode)

    def spins(self, site):
        if self.space.is_fermionic:
            up, down = self.lowering(site), self.lowering(site + self.space.n_sites)
            raising, along_z = up.T @ down, (up.T @ up - down.T @ down) / 2
        else:
            m = self.space.spin - np.arange(self.size)
            raising = self.placed(np.diag(np.sqrt((m[0] - m[1:]) * (m[0] + m[1:] + 1)), 1), site)
            along_z = self.placed(np.diag(m), site)
        return {"x": (raising + raising.T) / 2, "y": (raising - raising.T) / 2j, "z": along_z}

    def mean(self, left, right=None):
        return self.psi.conj() @ left @ (self.psi if right is None else right @ self.psi)


def expected_values(hamiltonian, factor, dense, psi):
    """Return the offers of the command line, and some observables of a user's, each with its exact value."""
    space, n_sites = hamiltonian.space, hamiltonian.space.n_sites
    sites, species = range(n_sites), range(0, space.n_modes, n_sites)
    waves = np.exp(2j * math.pi * np.outer(sites, sites) / n_sites)
    exact, own = {}, {}

    def transformed(matrix):
        return np.einsum("ki,ij,kj->k", waves, matrix, waves.conj()).real / n_sites

    def of_pairs(function):
        return np.array([function(i, j) for i, j in product(sites, sites)]).reshape(n_sites, n_sites)

    if isinstance(space, Spins) or space.is_fermionic:
        spins = [dense.spins(site) for site in sites]
        axes = "z" if isinstance(hamiltonian, TransverseFieldIsing) else "xyz"
        pairs = factor**2 * of_pairs(lambda i, j: sum(dense.mean(spins[i][axis], spins[j][axis]) for axis in axes))
        dots = {(i, j): sum(spins[i][axis] @ spins[j][axis] for axis in "xyz") for i, j in product(sites, sites)}
        exact["spin"] = dense.mean(sum(dots.values()))
        dimers = [factor**2 * dots[bond] for bond in hamiltonian.lattice.bonds]
        exact["dimer-correlations"] = [
            dense.mean(dimers[0], dimer) - dense.mean(dimers[0]) * dense.mean(dimer) for dimer in dimers
        ]
        own["xx"] = sx(space, 0) * sx(space, 1), dense.mean(spins[0]["x"], spins[1]["x"])
        own["xy"] = sx(space, 0) * sy(space, 1), dense.mean(spins[0]["x"], spins[1]["y"])
    if isinstance(space, Spins):
        for axis in "xyz":
            exact[f"magnetization-{axis}"] = factor * np.mean([dense.mean(spin[axis]) for spin in spins])
        along_y = factor**2 * of_pairs(lambda i, j: dense.mean(spins[i]["y"], spins[j]["y"]))
        own["yy"] = SpinCorrelation(hamiltonian, 0, 1, "y"), along_y[0, 1]
        own["order"] = StructureFactor(hamiltonian, 2 * math.pi / n_sites, "y"), transformed(along_y)[1]
    else:
        lowering = [dense.lowering(mode) for mode in range(space.n_modes)]
        numbers = [[lowering[site + offset].T @ lowering[site + offset] for offset in species] for site in sites]
        hops = of_pairs(lambda i, j: sum(dense.mean(lowering[i + s].T, lowering[j + s]) for s in species))
        exact |= {"density": np.diag(hops), "momenta": transformed(hops)}
        excess = [sum(site) - sum(space.totals) / n_sites * np.eye(len(dense.psi)) for site in numbers]
        exact["charge-structure-factor"] = transformed(of_pairs(lambda i, j: dense.mean(excess[i], excess[j])))
        spin = ("up",) * space.is_fermionic
        own["hop"] = create(space, 0, *spin) * destroy(space, 1, *spin), dense.mean(lowering[0].T, lowering[1])
        if space.is_fermionic:
            exact["double-occupancy"] = np.mean([dense.mean(*pair) for pair in numbers])
        else:
            pairs = of_pairs(lambda i, j: dense.mean(numbers[i][0], numbers[j][0]))
    shifts = sites if len(hamiltonian.lattice.translations()) > 1 else [0]
    tables = {"": pairs}
    if isinstance(space, Spins) or space.is_fermionic:
        tables["-z"] = factor**2 * of_pairs(lambda i, j: dense.mean(spins[i]["z"], spins[j]["z"]))
    for suffix, table in tables.items():
        exact[f"correlations{suffix}"] = [np.mean([table[i, (i + j) % n_sites] for i in shifts]) for j in sites]
        exact[f"structure-factor{suffix}"] = transformed(table)

    matrix = hamiltonian.to_sparse().toarray()
    energy, mean_level = (psi.conj() @ matrix @ psi).real, np.trace(matrix).real / len(matrix)
    if isinstance(space, Spins):
        mean_level = sum(term[0] for term in hamiltonian.terms if not term[1])
    size = n_sites if isinstance(space, Spins) else sum(space.totals)
    exact["v-score"] = size * (np.linalg.norm(matrix @ psi) ** 2 - energy**2) / (energy - mean_level) ** 2
    if not space.is_fermionic:
        halves = dense.psi.reshape(dense.size ** (n_sites // 2), -1)
        exact["renyi2"] = -math.log((np.linalg.svd(halves, compute_uv=False) ** 4).sum())
    offers = offers_of(hamiltonian)
    assert offers.keys() - exact.keys() <= {"renyi2"}
    return {name: (offers[name]().observable, np.real(value)) for name, value in exact.items()} | own


def samplers(hamiltonian):
    space = hamiltonian.space

    def anywhere(x, generator):
        return space.states()[torch.randint(space.n_states, (len(x),), generator=generator)]

    yield FullSum(hamiltonian)
    yield DirectSampler(hamiltonian, 1000, seed=0)
    yield AutoregressiveSampler(1000, seed=0)
    yield LatticeSampler(hamiltonian, 1000, power=1.5, burn_in=30, seed=0)
    yield MetropolisSampler(space.random_states(1000), anywhere, n_proposals=4, burn_in=20, seed=0)
    if space.is_fermionic or space.is_spin_half:
        yield (FermionSampler if space.is_fermionic else SpinSampler)(hamiltonian, 1000, burn_in=30, seed=0)


@pytest.mark.filterwarnings("ignore:The walkers are not")
@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 16))])
def test_every_observable_under_every_sampler(seed):
    hamiltonian, factor = random_problem(seed)
    space, noise = hamiltonian.space, np.random.default_rng(seed)
    ground = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    # Near the ground state, so that a wrong sign shows, and with phases, so that a lost imaginary part does.
    psi = ground + np.exp(2j * math.pi * noise.random(len(ground))) * 0.6 / len(ground) ** 0.5
    psi /= np.linalg.norm(psi)
    signs = (-1.0) ** space.levels(space.states())[:, sorted(hamiltonian.rotated_sites)].sum(1).numpy()
    model, cases = Amplitudes(space, psi), expected_values(hamiltonian, factor, Dense(space, signs * psi), psi)
    for sampler in samplers(hamiltonian):
        # A swap can leave the sector, which only a sampler with a space can tell.
        wanted = {name: case[0] for name, case in cases.items() if name != "renyi2" or hasattr(sampler, "space")}
        for name, found in estimate_observables(model, wanted, sampler, 4).items():
            miss, error = abs(np.asarray(found.mean) - cases[name][1]), np.asarray(found.error)
            assert (miss <= 6 * error + 1e-9).all(), (type(sampler).__name__, name)
            assert (error < 0.15 * max(1, np.abs(cases[name][1]).max())).all(), (type(sampler).__name__, name)
    for name in cases.keys() & {"xx", "xy", "hop"}:
        values = cases[name][0].local_values(model, space.states()).detach().numpy()
        assert abs(psi) ** 2 @ values == pytest.approx(cases[name][1]), name
