import copy
from functools import partial

import pytest
import torch
from torch import nn

from tests.helpers import Opaque, autograd_jacobian, flat, random_electrons, small_ferminet
from torch_prime_sr import MinSR, Molecule, forward_laplacian, log_derivatives
from torch_prime_sr._jacobian.blocks import LinearBlock
from torch_prime_sr._laplacian.reverse import reverse_laplacian
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet, OrbitalNet, Psiformer
from torch_prime_sr.models._ferminet import fused
from torch_prime_sr.samplers import ElectronSampler

LITHIUM_HYDRIDE = Molecule.named("LiH")


def test_the_default_is_the_papers_network():
    # VMCNet's count for carbon at the paper's sizes.
    assert len(flat(FermiNet(Molecule.named("C")))) == 670_896


@pytest.mark.parametrize("order", [[1, 0, 2, 3], [0, 1, 3, 2]])
def test_exchanging_electrons_of_one_spin_flips_the_sign(order):
    model, x = small_ferminet(LITHIUM_HYDRIDE, cusp=True), random_electrons(8, LITHIUM_HYDRIDE)
    sign, log_psi = model.signed(x)
    torch.testing.assert_close(model.signed(x[:, order]), (-sign, log_psi))
    assert not torch.allclose(model(x[:, [2, 1, 0, 3]]), log_psi)


def test_the_log_domain_sum_is_the_sum_of_determinants_and_does_not_underflow():
    model, x = small_ferminet(LITHIUM_HYDRIDE), random_electrons(8, LITHIUM_HYDRIDE)
    sign, log_psi = model.signed(x)
    torch.testing.assert_close(sign * log_psi.exp(), model.orbital_matrices(x).det().sum(1), atol=0, rtol=1e-9)
    far = 40 * nn.functional.normalize(x, dim=-1)
    torch.testing.assert_close(copy.deepcopy(model).float()(far.float()).double(), model(far), atol=0.1, rtol=0)


@pytest.mark.parametrize(("partner", "slope"), [(1, 1 / 4), (2, 1 / 2)])
def test_the_cusp_factor_has_katos_slope(partner, slope):
    model = small_ferminet(LITHIUM_HYDRIDE, cusp=True)
    bare = copy.deepcopy(model)
    bare.cusp = None
    x = random_electrons(1, LITHIUM_HYDRIDE).repeat(3, 1, 1)
    x[:, partner] = x[:, 0]
    x[:, partner, 0] += torch.tensor([1e-4, 2e-4, -2e-4])
    factor = model(x) - bare(x)
    x[0, partner, 0] -= 2e-4
    near, far = (factor[0] + model(x)[0] - bare(x)[0]) / 2, factor[1:].mean()
    assert (far - near).item() / 1e-4 == pytest.approx(slope, abs=2e-3)


@pytest.mark.parametrize("molecule", [LITHIUM_HYDRIDE, Molecule.named("H"), Molecule.named("Li")])
def test_the_jacobian_is_factored_and_equals_autograd(molecule):
    model, x = small_ferminet(molecule, width=40, cusp=True), random_electrons(10, molecule)
    twin, energies = copy.deepcopy(model), torch.randn(10)
    jacobian, expected = log_derivatives(model, x), autograd_jacobian(twin, x)
    torch.testing.assert_close(jacobian.dense(), expected)
    assert sum(isinstance(block, LinearBlock) for block in jacobian._matrix.blocks) >= 5
    MinSR(model.parameters()).step(jacobian=jacobian, local_energies=energies)
    MinSR(twin.parameters()).step(jacobian=expected, local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-9, rtol=0)


@pytest.mark.slow
def test_float32_fast_paths_match_the_plain_forward_pass():
    model, hamiltonian = (
        small_ferminet(LITHIUM_HYDRIDE, torch.float32, width=64),
        ElectronicHamiltonian(LITHIUM_HYDRIDE),
    )
    x = ElectronSampler(hamiltonian, 200, burn_in=20, seed=0).sample(model)
    precise = Opaque(copy.deepcopy(model).double())
    expected = precise(x.double())
    with torch.no_grad():
        assert (model(x) - expected).abs().median() < 1e-4
    assert (hamiltonian.local_energy(model, x) - hamiltonian.local_energy(precise, x.double())).abs().median() < 1e-3


@pytest.mark.parametrize(
    ("molecule", "width"),
    [(LITHIUM_HYDRIDE, 8), (Molecule.named("Li"), 24), (Molecule.named("H"), 24)],
    ids=["residual first layer", "unequal spins", "one spin"],
)
@pytest.mark.parametrize("detached", [False, True])
def test_the_fused_stream_matches_autograd(molecule, width, detached, monkeypatch):
    model, x = FermiNet(molecule, width, 4, 3, 2), random_electrons(200, molecule, torch.float32)
    if detached:
        model.pair_layers[0].register_forward_hook(lambda module, inputs, output: output.detach())
    precise, calls, original = copy.deepcopy(model).double(), [], fused._fused
    monkeypatch.setattr(fused, "_fused", lambda *parts: calls.append(len(parts[0])) or original(*parts))
    with torch.no_grad():
        found = model(x), *model.gradient_and_laplacian(x)
    assert calls.count(len(x)) == 6
    for ours, expected in zip(found, (precise(x.double()), *reverse_laplacian(precise, x.double())), strict=True):
        assert ((ours - expected).abs() / (1 + expected.abs())).quantile(0.8) < 1e-4


class Mirrored(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return torch.vmap(self.inner)(torch.stack([x, x * x.new_tensor([-1, 1, 1])])).mean(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Laplacian is taken by autograd")
@pytest.mark.parametrize("change", ["narrow", "in place", "hook", "vmap"])
def test_a_changed_network_is_not_fused_into_another_function(change):
    model, x = FermiNet(LITHIUM_HYDRIDE, 16, 4, 3, 2), random_electrons(100, LITHIUM_HYDRIDE, torch.float32)
    layer = model.layers[1]
    if change == "narrow":
        layer.shared = nn.Linear(32, 1, bias=False)
    elif change == "in place":
        layer.own = nn.Sequential(nn.SiLU(inplace=True), layer.own)
    elif change == "hook":
        layer.register_forward_hook(lambda module, inputs, output: output / 2)
    else:
        model = Mirrored(model)
    precise = copy.deepcopy(model).double()
    with torch.no_grad():
        assert (model(x) - precise(x.double())).abs().median() < 1e-4
    assert (forward_laplacian(model, x)[0] - reverse_laplacian(precise, x.double())[0]).abs().median() < 1e-4


def test_a_float64_model_may_hold_a_float32_one():
    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale, self.inner = nn.Parameter(torch.ones(()).double()), FermiNet(LITHIUM_HYDRIDE, 256, 4, 3, 2)

        def forward(self, x):
            return self.scale * self.inner(x.float()).double()

    sampler = ElectronSampler(ElectronicHamiltonian(LITHIUM_HYDRIDE), 8, burn_in=0, seed=0)
    assert sampler.sample(Outer()).dtype == torch.float64


def test_autocast_gives_the_same_values_with_and_without_autograd():
    model, x = FermiNet(LITHIUM_HYDRIDE, 256, 16, 2, 1), random_electrons(1000, LITHIUM_HYDRIDE, torch.float32)
    with torch.autocast("cpu"):
        expected = model(x)
        with torch.no_grad():
            assert (model(x) - expected).abs().median() < 1e-3


class Scaled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def overriding(name, change):
    return type("Changed", (FermiNet,), {name: lambda self, x: change(getattr(FermiNet, name)(self, x), x)})


@pytest.mark.parametrize(
    "kind",
    [
        overriding("forward", lambda log_psi, x: log_psi - x.square().sum((1, 2))),
        overriding("signed", lambda signed, _: (signed[0], 3 * signed[1])),
        FermiNet,
    ],
)
def test_a_changed_network_gets_its_own_laplacian(kind):
    model, x = kind(LITHIUM_HYDRIDE, 8, 4, 2, 2, torch.float64), random_electrons(6, LITHIUM_HYDRIDE)
    if kind is FermiNet:
        model.pair_layers[0] = Scaled(4, 4).double()
    gradient = ElectronicHamiltonian(LITHIUM_HYDRIDE).energy_and_gradient(model, x)[1]
    torch.testing.assert_close(gradient, reverse_laplacian(model, x)[0])
    with torch.no_grad():
        without_autograd = model(x)
    torch.testing.assert_close(without_autograd, model(x))


@pytest.mark.slow
@pytest.mark.parametrize("ecp", [None, "ccecp"])
@pytest.mark.parametrize("kind", [partial(FermiNet, cusp=True), Psiformer, OrbitalNet])
def test_it_compiles_as_one_graph(kind, ecp):
    model = kind(Molecule.named("LiH", ecp=ecp), width=8)
    x = torch.randn(5, model.molecule.n_electrons, 3)
    torch._dynamo.reset()
    for mode in (torch.enable_grad, torch.no_grad):
        with mode():
            torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="eager")(x), model(x))
