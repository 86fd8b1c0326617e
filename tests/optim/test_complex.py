"""Every kind of complex wavefunction against dense stochastic reconfiguration."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import Custom, Opaque, autograd_jacobian, flat, random_rbm, random_spins, randomised
from tests.optim.transcription import Transcription
from torch_prime_sr import SPRING, Lattice, MinSR, PrimeSR, log_derivatives, memory_budget
from torch_prime_sr.hamiltonians import PauliHamiltonian
from torch_prime_sr.models import SymmetricRBM
from torch_prime_sr.samplers import FullSum

COMPLEX = torch.complex128


def complex_layer(function, n_inputs=6):
    return Custom(
        lambda m, x: function(m.a(x.to(COMPLEX).view(len(x), -1, n_inputs))).sum((1, 2)),
        a=nn.Linear(n_inputs, 7, dtype=COMPLEX),
    )


MODELS = {
    "real parameters": lambda: Custom(
        lambda m, x: torch.view_as_complex(m.b(m.a(x).tanh())), a=nn.Linear(6, 9), b=nn.Linear(9, 2)
    ),
    "holomorphic": lambda: Opaque(random_rbm(6, dtype=COMPLEX)),
    "not holomorphic": lambda: complex_layer(lambda z: z.abs().square() + z.conj().sin()),
    "complex inputs at two positions": lambda: Custom(
        lambda m, x: m.b(m.a(x.to(COMPLEX)).sin().view(len(x), 2, 8)).tanh().sum((1, 2)),
        a=nn.Linear(6, 16, dtype=COMPLEX),
        b=nn.Linear(8, 8, dtype=COMPLEX),
    ),
    "real output": lambda: complex_layer(lambda z: z.sin().abs()),
    "mixed parameters": lambda: Custom(
        lambda m, x: m.a(x) + 1j * m.b(x), a=random_rbm(6, 1, dtype=COMPLEX), b=random_rbm(6, 1)
    ),
    "rbm": lambda: random_rbm(6, dtype=COMPLEX),
    "symmetric rbm": lambda: randomised(SymmetricRBM(Lattice.chain(6), 5, COMPLEX)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("make", "form", "n"),
    [
        (PrimeSR, "factored", 14),
        (PrimeSR, "factored", 270),
        (PrimeSR, "matrix", 14),
        (partial(SPRING, momentum=0.8), "weighted", 14),
        (partial(SPRING, momentum=0.8), "matrix", 270),
        (MinSR, "recomputed", 14),
    ],
)
def test_steps_match_the_dense_algorithm(name, make, form, n):
    model = MODELS[name]()
    optimizer, paper = make(model.parameters()), Transcription(flat(model))
    for step in range(3):
        x, energies = torch.randn(n, 6, dtype=torch.float64), torch.randn(n, dtype=COMPLEX)
        energies[0] += 50j
        weights = torch.rand(n, dtype=torch.float64).softmax(0) if form == "weighted" else None
        with memory_budget(5000 if form == "recomputed" else 1e9):
            jacobian = log_derivatives(model, x)
        dense = jacobian.dense()
        torch.testing.assert_close(dense[:14], autograd_jacobian(model, x[:14]))
        if step == 2:
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        optimizer.step(jacobian=dense if form == "matrix" else jacobian, local_energies=energies, weights=weights)
        used = optimizer.diagnostics.momentum
        chosen = paper.step(dense.numpy(), energies.numpy(), used, None if weights is None else weights.numpy())
        np.testing.assert_allclose(flat(model), paper.theta, atol=1e-9, rtol=0)
        assert make is not PrimeSR or used == pytest.approx(chosen, abs=1e-4)


def test_the_holomorphic_step_is_the_textbook_one():
    model, hamiltonian = random_rbm(3, 1, dtype=COMPLEX), PauliHamiltonian(3, [(1.0, "XY", (0, 1)), (0.5, "Z", (2,))])
    sampler = FullSum(hamiltonian)
    x = sampler.sample(model)
    energies, weights = hamiltonian.local_energy(model, x), sampler.weights.to(COMPLEX)
    tanh = (x.to(COMPLEX) @ model.weight.T + model.hidden_bias).tanh().detach()
    rows = torch.cat([(tanh[:, :, None] * x[:, None]).flatten(1), tanh, x], dim=1)
    rows = rows - weights @ rows
    metric, force = rows.mH @ (weights[:, None] * rows), rows.mH @ (weights * energies)
    expected = (
        flat(model)
        - 0.02 * torch.view_as_real(torch.linalg.solve(metric + 1e-3 * torch.eye(15).double(), force)).flatten()
    )
    optimizer = MinSR(model.parameters(), norm_constraint=None)
    optimizer.step(jacobian=log_derivatives(model, x), local_energies=energies, weights=sampler.weights)
    torch.testing.assert_close(flat(model), expected)


def test_entries_for_complex_parameters_must_say_what_they_are():
    model, x, energies = random_rbm(4, dtype=COMPLEX), random_spins(9, 4), torch.randn(9, dtype=COMPLEX)
    twin, columns = copy.deepcopy(model), autograd_jacobian(model, x).split([64, 16, 8], dim=1)
    entries = [each.view(9, *parameter.shape, 2) for each, parameter in zip(columns, model.parameters(), strict=True)]
    with pytest.raises(ValueError, match="holomorphic"):
        MinSR(model.parameters()).step(jacobian=[each[..., 0] for each in entries], local_energies=energies)
    MinSR(model.parameters()).step(jacobian=entries, local_energies=energies)
    MinSR(twin.parameters()).step(jacobian=log_derivatives(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin))


@pytest.mark.parametrize("n", [9, 60])
def test_round_off_does_not_choose_between_the_twin_eigenvalues_of_a_holomorphic_model(n):
    model = random_rbm(4, 1, dtype=COMPLEX)
    batches = [(log_derivatives(model, random_spins(n, 4)).dense(), torch.randn(n, dtype=COMPLEX)) for _ in range(12)]
    momenta = []
    # The same batches in two orders of the samples, which the overlap does not depend on.
    for order in (torch.arange(n), torch.randperm(n)):
        optimizer = PrimeSR(model.parameters())
        for jacobian, energies in batches:
            optimizer.step(jacobian=jacobian[order], local_energies=energies[order])
            momenta.append(optimizer.diagnostics.momentum)
    assert momenta[:12] == pytest.approx(momenta[12:], abs=1e-9)
