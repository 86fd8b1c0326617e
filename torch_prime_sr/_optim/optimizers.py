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
    """Stochastic reconfiguration (SR) that chooses its own momentum at each step: the PRIME-SR optimizer.

    Let `O` be the centred Jacobian of log ψ for `n` samples and `P` parameters `θ`, and `Ē` the clipped and centred
    local energies, both divided by `√(n−1)`. The momentum `μ` and the direction `Δ` of a step are::

        T = O Oᵀ,  α = (tr T)² / ‖T‖²,  r = rank T,  V = the ⌈α⌉ leading eigenvectors,  β = ‖Vᵀ V_prev‖
        μ = 1 − (1 − √(β / √min(⌈α⌉, ⌈α_prev⌉))) (1 − (α / r)^¼)
        Δ = μ Δ_prev − Oᵀ (T + damping)⁻¹ (μ O Δ_prev + Ē)
        θ += Δ min(lr, √norm_constraint / ‖Δ‖)

    With a number for `lr`, this is the whole step, as in the paper. `lr="auto"` is this library's addition, and also
    chooses the learning rate `η`. Now and then it probes the local energies a little to either side along `Δ`. That
    gives the energy's curvature `κ`, and the trust radius `R` within which the local energies respond linearly. With
    `p` the fraction of `Δ_prev` that the new samples replace::

        η = min(g / κ, R / ‖Δ‖),  θ += η Δ,  where g falls from 0.45 to 0.1 as the paper's μ nears 1
        μ is raised towards 1, but kept below 1 − η κ + p

    The damping then rises or falls until the two limits on `η` nearly agree. Each group's `lr` starts at 1 and
    multiplies the step, so any scheduler works. Use `cooldown_schedule`, or sampling noise limits the final energy.

    The overlap `β` compares sample `i` with sample `i` of the previous batch, so keep the walkers in order. A step
    takes `O(k³)` time and stores about `5 k²` numbers beside the Jacobian, where `k` is the smaller of `n` and `P`.

    Args:
        params: Parameters, named parameters, or groups that differ in `lr` only. The step uses the highest learning
            rate, and the linear solve gives a smaller part of it to a group with a lower one.
        lr: The learning rate, or `"auto"` to let the optimizer choose it at each step.
        damping: The diagonal shift that is added to `T`. With `lr="auto"`, this is only its initial value.
        norm_constraint: The largest squared length of a step, or None. By default 1e-3, or 0.0225 with `lr="auto"`.
        energy_clip: Local energies are clipped to this many deviations from their mean, or not at all if None.
        clip_scale: The deviation used in clipping: `"std"` for the standard one, or `"mad"` for the mean absolute one.
        rank_rtol: Eigenvalues of `T` above this fraction of the largest count towards the rank `r`. By default `n`
            times the Jacobian's machine epsilon.
        solve_dtype: The precision of the linear solve. By default float64, where the device supports it.
        process_group: The `torch.distributed` group over which the batch is split, or None. Every rank starts from rank
            0's parameters, but you must make the model's buffers equal yourself.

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
    """Stochastic reconfiguration with a fixed `momentum` between 0 and 1 (Goldshlager, Abrahamsen and Lin, 2024).

    It takes the step of `PrimeSR`, but needs no eigendecomposition. See `PrimeSR` for the other arguments and methods.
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
    """Stochastic reconfiguration without momentum (Chen and Heyl, 2024). See `PrimeSR` for arguments and methods."""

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
