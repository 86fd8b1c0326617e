"""Plain, slow constructions that the tests trust."""

from functools import partial, reduce

import numpy as np
import torch
from torch import nn

from torch_prime_sr import log_derivatives
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.models import RBM, Backflow, FermiNet

PAULI = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


class Opaque(nn.Module):
    """Hides a model's fast paths."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, samples):
        return self.inner(samples)


class Custom(nn.Module):
    """A float64 model from a function of itself and a batch, and named parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)
        self.double()

    def forward(self, samples):
        return self.function(self, samples)


class Amplitudes(nn.Module):
    """Any state of a small space, zeros included. It also draws exact samples of itself."""

    def __init__(self, space, psi):
        super().__init__()
        self.states, self.encoded = space.states(), space.encoded
        self.logs = nn.Parameter(torch.as_tensor(psi, dtype=torch.complex128).log())

    def forward(self, x):
        return self.logs[torch.searchsorted(self.encoded(self.states), self.encoded(x))]

    def sample(self, n, generator):
        return self.states[torch.multinomial((2 * self.logs.real).exp(), n, True, generator=generator)]


class Merged:
    """Another sampler's draws as their distinct states, with counts that are normalised or not."""

    weights = None

    def __init__(self, inner, dtype=torch.float64):
        self.inner, self.dtype = inner, dtype

    def sample(self, model):
        states, counts = self.inner.sample(model).unique(dim=0, return_counts=True)
        self.weights = counts.to(self.dtype) / counts.sum() if self.dtype.is_floating_point else counts
        return states

    def state_dict(self):
        return self.inner.state_dict()

    def load_state_dict(self, state):
        self.inner.load_state_dict(state)


def randomised(model, scale=0.3):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(std=scale)
    return model


def random_rbm(n_sites, alpha=2, scale=0.3, dtype=torch.float64):
    return randomised(RBM(n_sites, alpha, dtype), scale)


def random_backflow(lattice, *counts, kind=Backflow, **options):
    orbitals = [torch.randn(lattice.n_sites, count) for count in counts if count is not None]
    return randomised(kind(lattice, *counts, width=6, orbitals=orbitals, **options))


def amplitudes(model, states):
    sign = model.signed(states)[0] if hasattr(model, "signed") else 1
    return (sign * model(states).exp()).detach().numpy()


def random_spins(n_samples, n_sites, dtype=torch.float64):
    return (2 * torch.randint(2, (n_samples, n_sites)) - 1).to(dtype)


def components(tensors):
    """Return all real components as one vector."""
    return torch.cat([(torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).flatten() for t in tensors])


def flat(model):
    return components(model.parameters()).detach().clone()


def autograd_jacobian(model, samples):
    """Differentiate the entries of one batched forward pass, one by one."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def rows(values):
        gradients = (torch.autograd.grad(v, parameters, retain_graph=True, materialize_grads=True) for v in values)
        return torch.stack([components(each) for each in gradients])

    values = model(samples)
    return torch.complex(rows(values.real), rows(values.imag)) if values.is_complex() else rows(values)


def kronecker_matrix(n_sites, terms):
    """Return a sum of Pauli strings as a dense matrix."""
    total = np.zeros((2**n_sites, 2**n_sites), dtype=complex)
    for coefficient, letters, sites in terms:
        placed = dict(zip(sites, letters, strict=True))
        total += coefficient * reduce(np.kron, [PAULI[placed.get(site, "I")] for site in range(n_sites)])
    return total


def state_indices(spins):
    """Return each state's row in a Kronecker product."""
    return ((spins < 0).long() @ 2 ** torch.arange(spins.shape[1] - 1, -1, -1)).numpy()


def exact_energy(model, hamiltonian):
    psi = amplitudes(model, hamiltonian.basis_states())
    return (psi.conj() @ hamiltonian.to_sparse() @ psi / (psi.conj() @ psi)).real


def exact_gradient(model, hamiltonian):
    """Differentiate the Rayleigh quotient with the dense matrix."""
    psi = model(hamiltonian.basis_states()).exp().to(torch.complex128)
    energy = psi.conj() @ torch.from_numpy(hamiltonian.to_sparse().toarray()).to(psi) @ psi / (psi.conj() @ psi)
    return components(torch.autograd.grad(energy.real, list(model.parameters())))


def train(model, hamiltonian, sampler, optimizer, steps, schedule=None):
    for _ in range(steps):
        samples = AnySampler(sampler).draw(model)
        energies = partial(hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        if schedule is not None:
            schedule.step()


def small_ferminet(molecule, dtype=torch.float64, **options):
    """A network whose envelopes and cusp ranges are off their symmetric starting values."""
    model = FermiNet(
        molecule, **{"width": 12, "pair_width": 4, "n_layers": 3, "n_determinants": 3} | options, dtype=dtype
    )
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


def random_electrons(n_samples, molecule, dtype=torch.float64):
    return torch.randn(n_samples, molecule.n_electrons, 3, dtype=dtype)
