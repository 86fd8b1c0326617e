import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, vmap

from tests.helpers import Custom, autograd_jacobian, flat, random_spins
from torch_prime_sr import PrimeSR, log_derivatives


def network():
    return Custom(lambda m, x: m.b(m.a(x).tanh()).tanh().sum(-1), a=nn.Linear(5, 5), b=nn.Linear(5, 5))


def by_name(model, x):
    values = {name: parameter.detach() for name, parameter in model.named_parameters()}
    return vmap(grad(lambda at, sample: functional_call(model, at, (sample[None],))[0]), in_dims=(None, 0))(values, x)


FORMS = {
    "factored": log_derivatives,
    "dict": by_name,
    "reversed dict": lambda model, x: dict(reversed(by_name(model, x).items())),
    "tuple": lambda model, x: tuple(by_name(model, x).values()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frozen", [None, "a.weight", "b.bias"])
def test_every_form_gives_the_step_of_the_matrix(form, frozen):
    model, x, energies = network(), random_spins(12, 5), torch.randn(12)
    if frozen:
        model.get_parameter(frozen).requires_grad_(False)
    twin = copy.deepcopy(model)
    PrimeSR(model.named_parameters()).step(jacobian=FORMS[form](model, x), local_energies=energies)
    PrimeSR(twin.parameters()).step(jacobian=autograd_jacobian(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin))


@pytest.mark.parametrize("names", [["b.bias", "a.weight"], ["a.bias", "b.weight", "a.weight"]])
def test_a_jacobian_serves_any_subset_in_any_order(names):
    model, x, energies = network(), random_spins(12, 5), torch.randn(12)
    twin = copy.deepcopy(model)
    PrimeSR(map(model.get_parameter, names)).step(jacobian=log_derivatives(model, x), local_energies=energies)
    entries = by_name(twin, x)
    PrimeSR(map(twin.get_parameter, names)).step(jacobian=[entries[name] for name in names], local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin))


def test_a_dict_is_matched_by_shape_only_when_that_is_unambiguous():
    model, x, energies = network(), random_spins(12, 5), torch.randn(12)
    with pytest.raises(ValueError, match=r"ambiguous.*named_parameters\(\)"):
        PrimeSR(model.parameters()).step(jacobian=by_name(model, x), local_energies=energies)
    model.b = nn.Linear(5, 2).double()
    twin = copy.deepcopy(model)
    PrimeSR(model.parameters()).step(jacobian=FORMS["reversed dict"](model, x), local_energies=energies)
    PrimeSR(twin.parameters()).step(jacobian=autograd_jacobian(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin))


def test_a_stale_or_foreign_jacobian_is_refused():
    model, energies = network(), torch.randn(12)
    jacobian = log_derivatives(model, random_spins(12, 5))
    with pytest.raises(ValueError, match="no columns"):
        PrimeSR(network().parameters()).step(jacobian=jacobian, local_energies=energies)
    model.a.bias.data += 1
    with pytest.raises(ValueError, match="stale"):
        PrimeSR(model.parameters()).step(jacobian=jacobian, local_energies=energies)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"jacobian": torch.zeros(3, 8)}, r"shape \(n_samples, 3\)"),
        ({"jacobian": torch.zeros(8, 3).double()}, "dtype torch.float64"),
        ({"jacobian": torch.zeros(8, 3, device="meta")}, "device meta"),
        ({"jacobian": torch.zeros(8, 3).numpy()}, "got ndarray"),
        ({"jacobian": (torch.zeros(8, 3), torch.zeros(8, 3))}, "2 entries"),
        ({"jacobian": (torch.zeros(8, 1, 3),)}, r"jacobian\[0\] must have shape"),
        ({"jacobian": {"other": torch.zeros(8, 3)}}, r"no entry for the parameters \['theta'\]"),
        ({"local_energies": torch.zeros(8, 1)}, r"shape \(8,\)"),
        ({"local_energies": torch.zeros(8, dtype=torch.long)}, "floating-point"),
        ({"local_energies": torch.zeros(8, device="meta")}, "device meta"),
        ({"weights": torch.ones(7)}, r"weights must have shape \(8,\)"),
        ({"weights": -torch.ones(8)}, "not negative"),
    ],
)
def test_bad_batches_are_named(change, message):
    theta = torch.zeros(3, requires_grad=True)
    optimizer = PrimeSR([("theta", theta)])
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.step(**{"jacobian": torch.randn(8, 3), "local_energies": torch.randn(8)} | change)
    assert not optimizer.state


def test_mixed_precisions_are_refused():
    optimizer = PrimeSR([torch.zeros(1, requires_grad=True), torch.zeros(1, dtype=torch.float64, requires_grad=True)])
    with pytest.raises(ValueError, match="one precision"):
        optimizer.step(jacobian=torch.zeros(4, 2), local_energies=torch.zeros(4))
