"""The public face of a Jacobian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._devices.transfers import refuse_if
from torch_prime_sr._jacobian.blocks import as_real
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._jacobian.recomputed import RecomputedBlock
from torch_prime_sr._wavefunctions.samples import Samples


class Jacobian:
    """Per-sample derivatives of log ψ, as `log_derivatives` returns them and the optimizers take them.

    It is valid only until the parameters change. Get one from `log_derivatives`; the constructor is not public.
    """

    samples: Samples | None = None
    """The `Samples` at which the derivatives were taken, or None if `log_derivatives` was given a plain tensor."""

    def __init__(self, matrix: BlockMatrix, samples: Samples | None = None) -> None:
        self._matrix, self.samples = matrix, samples
        # Values are kept because version counters miss writes through `.data`.
        self._values = {id(parameter): parameter.detach().clone() for parameter in matrix.parameters}

    @property
    def shape(self) -> tuple[int, int]:
        """The pair `(n, P)` of the numbers of samples and of real parameters. A complex parameter counts as two."""
        return self._matrix.n_samples, self._matrix.n_columns

    def dense(self) -> Tensor:
        """Return the Jacobian as an `(n, P)` tensor, with trainable parameters in order. It is complex if log ψ is."""
        matrix, device = self._matrix, self._matrix.parameters[0].device
        n_bytes = 2 * matrix.n_parts * matrix.n_samples * matrix.n_columns * matrix.dtype.itemsize
        memory.require(n_bytes, device, "The dense Jacobian", "Pass the Jacobian to the optimizer as it is.")
        recomputes = any(isinstance(block, RecomputedBlock) for block in matrix.blocks)
        with full_precision(device):
            rows = (current_columns(self, matrix.parameters) if recomputes else matrix).rows()
        return rows if matrix.n_parts == 1 else torch.complex(rows[0::2], rows[1::2])

    def __repr__(self) -> str:
        return f"Jacobian(n_samples={self.shape[0]}, n_parameters={self.shape[1]})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 kept the matrix's fields here.
        fields = (state[name] for name in ("_parameters", "_blocks", "_n_samples", "_n_parts"))
        self._matrix, self._values = state.get("_matrix") or BlockMatrix(*fields), state["_values"]
        self.samples = state.get("samples")


def current_columns(jacobian: Jacobian, parameters: Sequence[Tensor] | None = None) -> BlockMatrix:
    """Return the columns of `parameters`, in their order, or all, if they still have the values they had."""
    parameters = parameters or jacobian._matrix.parameters
    for index, parameter in enumerate(parameters):
        value = jacobian._values.get(id(parameter))
        if value is None:
            raise ValueError(
                f"The Jacobian has no columns for the optimizer's parameter {index}, of shape "
                f"{tuple(parameter.shape)}. Call log_derivatives on the model that the optimizer trains."
            )
        if (value.dtype, value.device, value.shape) != (parameter.dtype, parameter.device, parameter.shape):
            raise _stale()
    then, now = (
        torch.cat([as_real(each.detach()).flatten() for each in values])
        for values in ([jacobian._values[id(each)] for each in parameters], parameters)
    )
    refuse_if(((then != now) & ~then.isnan()).any(), _stale)
    return jacobian._matrix.selected(parameters)


def _stale() -> ValueError:
    return ValueError(
        "The Jacobian is stale: the parameters have changed since it was made. "
        "Call log_derivatives again before each step."
    )
