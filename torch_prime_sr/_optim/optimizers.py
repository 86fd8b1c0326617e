"""`PrimeSR`, `SPRING` and `MinSR`."""

import warnings
from typing import Literal

import torch
from torch.optim.optimizer import ParamsT

from torch_prime_sr._optim.base import Reconfiguration
from torch_prime_sr._optim.settings import (
    AUTO_NORM_CONSTRAINT,
    DEFAULT_CLIP,
    DEFAULT_LR,
    DEFAULT_MOMENTUM,
    PAPER_NORM_CONSTRAINT,
    says_auto,
)


class PrimeSR(Reconfiguration):
    """Stochastic reconfiguration whose momentum sets itself.

    With `O` the centred Jacobian and `Ē` the clipped and centred local energies, both divided by `√(n−1)`::

        T = O Oᵀ,  α = (tr T)² / ‖T‖²,  r = rank T,  V = the ⌈α⌉ leading eigenvectors,  β = ‖Vᵀ V_prev‖
        μ = 1 − (1 − √(β / √min(⌈α⌉, ⌈α_prev⌉))) (1 − (α / r)^¼)
        Δ = μ Δ_prev − Oᵀ (T + damping)⁻¹ (μ O Δ_prev + Ē)
        θ += Δ min(lr, √norm_constraint / ‖Δ‖)

    With a number for `lr`, that is all, and is the paper's algorithm. `lr="auto"` is this library's addition. Now and
    then it evaluates the local energies a little to either side along `Δ`, which gives the energy's curvature `κ` and
    the radius `R` within which a step is linear. With `p` the share of `Δ_prev` that new samples replace::

        η = min(g / κ, R / ‖Δ‖),  θ += η Δ,  where g falls from 0.45 to 0.1 as the paper's μ nears 1
        μ is raised towards 1, but kept below 1 − η κ + p

    and the damping rises or falls until the two limits on `η` nearly agree. Each group's `lr` is then 1 and
    multiplies the step, so any scheduler works. Use `cooldown_schedule`, without which a run ends on a floor of noise.

    The overlap compares row `i` with row `i` of the last batch, so keep the walkers in order. A step takes
    `O(k³)` time and about `5 k²` numbers beyond the Jacobian, where `k` is the smaller of `n` and `P`.

    Args:
        params: Parameters, named parameters, or groups that differ in `lr` only. The step has the highest rate, and
            the solve gives less of it to a group with a lower one.
        lr: The learning rate, or `"auto"`.
        damping: Added to the diagonal of `T`. With `lr="auto"`, its first value.
        norm_constraint: The largest squared length of a step, or None. By default 1e-3, or 0.0225 with
            `lr="auto"`.
        energy_clip: Local energies are clipped to this many deviations from their mean, or not at all if None.
        clip_scale: The deviation: `"std"`, or `"mad"` for the mean absolute deviation.
        rank_rtol: Eigenvalues above this share of the largest count towards `r`. By default `n` times the
            Jacobian's machine epsilon.
        solve_dtype: The precision of the solve. By default float64, where the device has it.
        process_group: The `torch.distributed` group over which the batch is split, or None. Every rank starts from
            the first one's parameters; buffers are yours to make equal.

    Example:
        >>> theta = torch.zeros(2, requires_grad=True)
        >>> optimizer = PrimeSR([theta])
        >>> optimizer.step(jacobian=torch.eye(2), local_energies=torch.tensor([1.0, -1.0]))
        >>> bool(theta[0] < 0 < theta[1])
        True

    Reference:
        Wang and Liu, Momentum Stability and Adaptive Control in Stochastic Reconfiguration, arXiv:2604.18357.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = DEFAULT_LR,
        *,
        damping: float = 1e-3,
        norm_constraint: float | Literal["auto"] | None = "auto",
        energy_clip: float | None = DEFAULT_CLIP,
        clip_scale: str = "std",
        rank_rtol: float | None = None,
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        auto = says_auto(lr)
        if says_auto(norm_constraint):
            norm_constraint = AUTO_NORM_CONSTRAINT if auto else PAPER_NORM_CONSTRAINT
        super().__init__(
            params,
            process_group,
            lr=1.0 if auto else lr,
            **({"auto_lr": True} if auto else {}),
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            rank_rtol=rank_rtol,
            solve_dtype=solve_dtype,
        )


class SPRING(Reconfiguration):
    """The step of `PrimeSR` with a fixed `momentum` between 0 and 1, and so without an eigendecomposition.

    The other arguments mean what they do for `PrimeSR`. The method is by Goldshlager, Abrahamsen and Lin (2024).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = DEFAULT_LR,
        *,
        momentum: float = DEFAULT_MOMENTUM,
        damping: float = 1e-3,
        norm_constraint: float | None = PAPER_NORM_CONSTRAINT,
        energy_clip: float | None = DEFAULT_CLIP,
        clip_scale: str = "std",
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            momentum=momentum,
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            solve_dtype=solve_dtype,
        )
        if momentum == 1:
            warnings.warn(
                "SPRING can diverge at momentum=1: directions that the samples do not see are never damped "
                "(Wang and Liu, arXiv:2604.18357). Use a momentum below 1, or PrimeSR.",
                stacklevel=2,
            )


class MinSR(SPRING):
    """Stochastic reconfiguration without momentum. The arguments mean what they do for `PrimeSR`.

    The method is by Chen and Heyl (2024).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = DEFAULT_LR,
        *,
        damping: float = 1e-3,
        norm_constraint: float | None = PAPER_NORM_CONSTRAINT,
        energy_clip: float | None = DEFAULT_CLIP,
        clip_scale: str = "std",
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            momentum=0.0,
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            solve_dtype=solve_dtype,
            process_group=process_group,
        )
