"""The solve of stochastic reconfiguration by itself, without momentum, clipping or a step."""

import math

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import gathered_checks
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.jacobian import Jacobian, current_columns
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._optim import inputs
from torch_prime_sr._optim.batch import Batch, gather_batch
from torch_prime_sr._optim.system import CentredRows, smaller_space, solve_bytes
from torch_prime_sr._wavefunctions.samples import Samples, Weighting


def natural_gradient(
    jacobian: Jacobian | Tensor,
    values: Tensor,
    *,
    damping: float,
    weights: Samples | Tensor | None = None,
    process_group: "torch.distributed.ProcessGroup | None" = None,
) -> Tensor:
    """Return the natural gradient: the change of parameters whose change of log ψ best fits `values` plus a constant.

    With `O` the Jacobian and `v` the values, both centred and scaled as in `PrimeSR`, the result is::

        Re(Oᴴ O + damping)⁻¹ Re(Oᴴ v)

    The linear system is solved in sample space or in parameter space, whichever is smaller. Nothing is clipped. If
    `values` are the local energies, a step of `MinSR` is `−lr` times this result.

    Args:
        jacobian: The result of `log_derivatives`, or an `(n, P)` tensor for `n` samples and `P` parameters.
        values: One real or complex number for each sample, `(n,)`.
        damping: The diagonal shift, which must be positive.
        weights: The samples' weights, as in `PrimeSR.step`. A Jacobian that was made from `Samples` carries its own.
        process_group: The `torch.distributed` group over which the batch is split, or None.

    Returns:
        A real vector, `(P,)`, ordered as the columns of `jacobian.dense()`. A complex parameter counts as two reals.

    Example:
        >>> natural_gradient(torch.tensor([[1.0], [-1.0]]), torch.tensor([3.0, -3.0]), damping=1e-9)
        tensor([3.])
    """
    if isinstance(jacobian, Tensor) and jacobian.ndim == 2:
        columns = torch.zeros(jacobian.shape[1], dtype=jacobian.dtype.to_real(), device=jacobian.device)
        matrix = inputs.as_matrix(jacobian, [columns.requires_grad_()], None, True)
    elif isinstance(jacobian, Jacobian):
        matrix = current_columns(jacobian)
    else:
        raise TypeError(
            f"jacobian must be the result of log_derivatives or an (n, P) tensor, got {type(jacobian).__name__}."
        )
    device, ranks = matrix.parameters[0].device, Ranks(process_group)
    with full_precision(device), gathered_checks():
        checked = inputs.per_sample("values", values, matrix.n_samples, device)
        weighting = inputs.weighting(jacobian, values, weights, ranks)
        rows, batch = centred_rows(matrix, checked, weighting, widest_float(device), ranks)
        space, centred = smaller_space(rows), rows.centre(batch.energies[:, : rows.n_parts])
        if not math.isfinite(space.trace):
            raise NonFiniteError("The Gram matrix overflowed. Check the scale of the model.")
        space.factorise(checks.positive("damping", damping))
        return -space.direction(centred.new_zeros(matrix.n_columns), 0, centred).to(matrix.dtype)


def centred_rows(
    jacobian: BlockMatrix, energies: Tensor, weighting: Weighting, dtype: torch.dtype, ranks: Ranks
) -> tuple[CentredRows, Batch]:
    """Return the centred Jacobian `O` and the batch, in which samples that are not finite have zero weight."""
    jacobian = jacobian.alike_on(ranks)
    # First, because even looking at the rows of a batch that cannot fit may take long.
    size = jacobian.n_parts * sum(ranks.counts(len(energies), energies.device)), jacobian.n_columns
    what = "A solve with {} rows and {} parameters".format(*size)
    memory.require(solve_bytes(*size, dtype.itemsize), energies.device, what, "Use fewer samples in a step.")

    finite = jacobian.finite_samples() & like(energies, dtype).isfinite()
    batch = gather_batch(energies, finite, weighting, dtype, ranks)
    jacobian = jacobian if batch.is_finite else jacobian.only(finite)
    return CentredRows(jacobian, batch.probabilities, batch.scales, ranks, batch.counts), batch
