"""A penalty on total spins above the spin projection.

With `S = |Sᶻ|`, the *excess* `S² − S (S + 1)` is never negative, and vanishes on just the states of that spin.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.statistics import moments
from torch_prime_sr._input import checks
from torch_prime_sr._molecules.spin_swaps import raised
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of, from_samples, weighting_of
from torch_prime_sr.hamiltonians._electronic import ElectronicHamiltonian, checked_electrons
from torch_prime_sr.hamiltonians._penalty import Penalty
from torch_prime_sr.hamiltonians._references import Reference
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._fcidump.hamiltonian import OrbitalHamiltonian
from torch_prime_sr.operators._spin_products import total_spin_squared
from torch_prime_sr.protocols import Hamiltonian, Penalised

_STATE_VERSION = 1
# The excess that is tolerated. It moves the energy by half of that share of the gap to the next spin.
_TOLERANCE = 0.01
# In Hartree. The first weight outdoes the gaps between the terms of atoms. Beyond the second, the penalty's noise costs
# more than a purer spin gains, so the weight goes higher only while the excess is ten times too large.
_FIRST_WEIGHT, _USUAL_MOST, _MOST = 0.05, 0.3, 100.0
_RISE, _FALL, _NEWEST_SHARE = 1.03, 1.01, 0.3
# While such an excess still grows, the weight must win quickly: no force leads out of a pure state of another spin.
_URGENT_RISE = 1.25
_BATCHES_PER_LOOK = 10


class SpinExcess:
    """The excess of a molecule's or an FCIDUMP file's states, as an observable."""

    is_hermitian = True

    def __init__(self, hamiltonian: ElectronicHamiltonian | OrbitalHamiltonian) -> None:
        self._hamiltonian, self.operator = hamiltonian, None
        if isinstance(hamiltonian, ElectronicHamiltonian):
            n_up, n_down = hamiltonian.molecule.n_up, hamiltonian.molecule.n_down
            n_pairs = n_down
        else:
            n_up, n_down = sorted(hamiltonian.space.totals, reverse=True)
            n_pairs = min(n_down, hamiltonian.space.n_sites - n_up)
        self.spin, self.is_zero = (n_up - n_down) / 2, not n_pairs
        if isinstance(hamiltonian, OrbitalHamiltonian):
            constant = -self.spin * (self.spin + 1), "", ()
            self.operator = Operator(hamiltonian.space, [*total_spin_squared(hamiltonian.space), constant])

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return self.with_gauge(model, samples)[0]

    def with_gauge(self, model: nn.Module, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local values, and others with about the same mean that show a small excess within one batch."""
        if self.operator is not None:
            return (values := self.operator.local_values(model, samples)), values
        assert isinstance(self._hamiltonian, ElectronicHamiltonian)
        molecule = self._hamiltonian.molecule
        values = raised(molecule, model, checked_electrons(molecule, model, samples))
        # The operator of `raised` is n_up + 1 times a projector, so its square has the same mean. Nodes are cut off.
        squares = values.abs().clamp(max=2 * (molecule.n_up + 1)).square() / (molecule.n_up + 1)
        return molecule.n_down * values, molecule.n_down * squares


@dataclass(frozen=True)
class _Progress:
    weight: float = 0.0
    excess: float = 0.0
    """A moving average."""
    n_batches: int = 0

    def after(self, excess: float | None) -> "_Progress":
        """Take a batch's excess, if it was measured."""
        if excess is None or not math.isfinite(excess):
            return _Progress(self.weight, self.excess, self.n_batches + 1)
        excess, weight = self.excess + _NEWEST_SHARE * (excess - self.excess), self.weight
        if excess > _TOLERANCE:
            most = _MOST if excess > 10 * _TOLERANCE else max(_USUAL_MOST, weight / _FALL)
            rise = _URGENT_RISE if excess > max(self.excess, 10 * _TOLERANCE) else _RISE
            weight = min(max(weight * rise, _FIRST_WEIGHT), most)
        elif weight:
            weight = max(weight / _FALL, _FIRST_WEIGHT)
        return _Progress(weight, excess, self.n_batches + 1)


class FixedSpin(Penalty):
    """A Hamiltonian whose ground state is the lowest one of total spin `S = |Sᶻ|`: `H + weight (S² − S (S + 1))`.

    Fixing the numbers of spin-up and spin-down electrons still allows every higher spin. Train on this to exclude
    those. The weight sets itself. It stays zero, and costs next to nothing, for as long as the spin is right without
    it. `estimate_energy` and `VMC` report the energy without the penalty.

    Args:
        hamiltonian: That of a molecule or of an FCIDUMP file, or an `Orthogonal` of one.
        process_group: The `torch.distributed` group over which the samples are split, or None.

    Example:
        >>> from torch_prime_sr import Molecule
        >>> FixedSpin(ElectronicHamiltonian(Molecule.named("C", multiplicity=1))).spin
        0.0

    Reference:
        The estimator of the penalty is that of Li et al., Nat. Comput. Sci. 4, 910 (2024).
    """

    def __init__(self, hamiltonian: Hamiltonian, *, process_group: ProcessGroup | None = None) -> None:
        plain = hamiltonian.unpenalised if isinstance(hamiltonian, Penalised) else hamiltonian
        if not isinstance(plain, ElectronicHamiltonian | OrbitalHamiltonian) or isinstance(hamiltonian, FixedSpin):
            raise TypeError(
                f"FixedSpin takes an ElectronicHamiltonian or the result of from_fcidump, got "
                f"{type(hamiltonian).__name__}."
            )
        self.unpenalised, self._inner, self._excess = plain, hamiltonian, SpinExcess(plain)
        self._progress, self._latest = _Progress(), torch.empty(0)
        self._group = hamiltonian.process_group if isinstance(hamiltonian, Penalised) else None
        if process_group is not None:
            self.process_group = process_group

    @property
    def spin(self) -> float:
        """The total spin `S` that is held."""
        return self._excess.spin

    @property
    def process_group(self) -> ProcessGroup | None:
        """The `torch.distributed` group whose ranks share the batches, or None. All ranks must set it together."""
        return self._group

    @process_group.setter
    def process_group(self, group: ProcessGroup | None) -> None:
        if isinstance(self._inner, Penalised):
            self._inner.process_group = group
        self._group = group

    def local_energy(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energy of `H`, plus the penalty, `(n,)`."""
        x = configurations_of(samples)
        energies = self._latest = self._inner.local_energy(model, x)
        is_new, progress = self._is_new(x), self._progress
        is_due = is_new and progress.n_batches % _BATCHES_PER_LOOK == 0
        values = gauges = None
        if (is_due or progress.weight) and not self._excess.is_zero:
            with full_precision(x.device):
                values, gauges = self._excess.with_gauge(model, x)
        if is_new:
            self._remember(x)
            found = None if gauges is None else moments(gauges, weighting_of(samples).weights, Ranks(self._group))[0]
            self._progress = progress.after(found)
        if values is None or not self._progress.weight:
            return from_samples(energies, samples)
        return from_samples(energies + self._progress.weight * values, samples)

    def without_penalty(self, energies: Tensor) -> tuple[Tensor, dict[str, float]]:
        """Return the last batch's local energies of `H` alone, and a dict of the weight and the recent `S²`."""
        plain, said = self._latest, dict[str, float]()
        if isinstance(self._inner, Penalised):
            plain, said = self._inner.without_penalty(plain)
        squared = self.spin * (self.spin + 1) + self._progress.excess
        return plain, said | {"spin_weight": self._progress.weight, "spin_squared": squared}

    def reference_energy(self) -> Reference | None:
        """Return the lowest energy of this spin, if it is published or cheap to compute, or else None."""
        if isinstance(self._inner, Penalised):
            return None
        plain: Any = self.unpenalised
        if (excess := self._excess.operator) is None or self._excess.is_zero:
            return plain.reference_energy()  # type: ignore[no-any-return]
        if (lowest := plain.reference_energy()) is None:
            return None
        # Any higher spin is then lifted beyond the middle of the spectrum.
        weight = max(plain.connections.mean_level(plain.space) - lowest.energy, 1)
        return (plain + weight * excess).reference_energy()  # type: ignore[no-any-return]

    def state_dict(self) -> dict[str, Any]:
        """Return the weight, beside the state of any `Orthogonal`. All ranks must call it together."""
        inner = self._inner.state_dict() if isinstance(self._inner, Penalised) else {}
        return inner | {"spin": {"version": _STATE_VERSION, **asdict(self._progress)}}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the result of `state_dict()`."""
        if isinstance(self._inner, Penalised):
            self._inner.load_state_dict(state)
        checks.stored_version("a state of FixedSpin", state.get("spin"), _STATE_VERSION)
        own = state["spin"]
        self._progress, self._batch = _Progress(*(own[name] for name in ("weight", "excess", "n_batches"))), None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_group": None, "_batch": None}
