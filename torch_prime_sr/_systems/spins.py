"""What the systems of spins on a lattice share."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar, Literal, Self

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, field_validator, model_validator
from torch import nn

from torch_prime_sr._estimates import caveats
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._geometry.spin_states import from_noise
from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.base import Kept, Problem
from torch_prime_sr._systems.lattices import OnLattice
from torch_prime_sr._systems.measurements import for_spins
from torch_prime_sr._systems.sector_choice import SectorChoice
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr._systems.units import PAULI
from torch_prime_sr.hamiltonians._spin import SpinHamiltonian
from torch_prime_sr.models import RBM, SymmetricRBM, VisionTransformer
from torch_prime_sr.samplers import FullSum, SpinSampler

# What config version 1 gave symmetric-rbm, by whether it is complex.
_FIRST_SYMMETRIC_RBM: dict[bool, dict[str, float]] = {
    False: {"alpha": 8.0, "norm_constraint": 3e-4},
    True: {"alpha": 16.0, "damping": 0.05, "steps": 1500},
}
_RBM_SETTINGS = "alpha", "complex"
_VIT_SETTINGS = "width", "layers", "heads", "patch"
SECTOR_SETTINGS = "wavevector", "representation", "spin_parity"


class LatticeSystem(OnLattice):
    coupling: float = 1.0
    """The coupling J."""
    model: str = "rbm"
    """rbm, symmetric-rbm, projected-rbm, vit, or your own class as file.py:Class or module:Class."""
    complex: bool = False
    """Give the RBM complex parameters, which a state with signs needs. projected-rbm always has them, and an
    excited state by default."""
    alpha: PositiveFloat = 5.0
    """Hidden units for each site. For symmetric-rbm the default is 256 / sites, kept between 8 and 16. For
    projected-rbm it gives 20 units, or one for each site if that is more."""
    width: PositiveInt | None = None
    """Features of each patch of vit, by default 24."""
    layers: PositiveInt | None = None
    """Blocks of vit, by default 2."""
    heads: PositiveInt | None = None
    """Attention heads of vit, by default 6."""
    patch: PositiveInt | None = None
    """Cells along each side of a patch of vit. By default 2, or 1 if a side is odd."""
    wavevector: list[float] | None = None
    """Seek the lowest level at this wavevector: Cartesian, in units of pi, as in 1 1 or 2/3. For projected-rbm or
    your own model."""
    representation: NonNegativeInt | None = None
    """The same for the rotations and reflections that keep the wavevector. 0 is even under all of them."""
    spin_parity: Literal[1, -1] | None = None
    """The same for turning all spins over. Of these three, the run chooses those that are not given."""

    built_in_models = ("rbm", "symmetric-rbm", "projected-rbm", "vit")
    built_in_settings = (*_RBM_SETTINGS, *_VIT_SETTINGS)
    correlated_axes: ClassVar[str] = "xyz"

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        # A stored config holds the sector that was chosen for its own Hamiltonian.
        own = cls.hamiltonian_settings
        within = dict.fromkeys(("representation", "spin_parity"), (*own, "wavevector"))
        cls.derived_settings = {**cls.derived_settings, "wavevector": own, **within}

    @field_validator("wavevector", mode="before")
    @classmethod
    def _read_components(cls, given: object) -> object:
        try:
            return [float(Fraction(each)) for each in words_of(given)] or None
        except (ValueError, ArithmeticError):
            raise ValueError("expected a number or a fraction for each axis, in units of pi, such as 1 1/2") from None

    @field_validator("spin_parity", mode="before")
    @classmethod
    def _read_parity(cls, given: object) -> object:
        return {"1": 1, "+1": 1, "-1": -1}.get(str(given), given)

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        self.refuse_unused(_RBM_SETTINGS if self.model == "vit" else _VIT_SETTINGS)
        if self._names_sector and not self.user_code and self.model != "projected-rbm":
            raise ValueError(
                f"{self.model!r} cannot be given a symmetry sector. Add --model projected-rbm, "
                "or set wavevector, representation and spin_parity to null"
            )
        if self.representation is not None and self.wavevector is None and not self.open:
            raise ValueError("representation is numbered for each wavevector anew. Give the wavevector too")
        return self

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {name: getattr(self, name) for name in SECTOR_SETTINGS}

    @property
    def level_settings(self) -> tuple[str, ...]:
        return *super().level_settings, *SECTOR_SETTINGS

    @property
    def _names_sector(self) -> bool:
        return any(getattr(self, name) is not None for name in SECTOR_SETTINGS)

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any]:
        is_single = name == "wavevector" and str(settings.get("lattice")).strip().lower().startswith("chain")
        return {name: value} if is_single else super().varied(settings, name, value)

    def value_of(self, name: str) -> Any:
        return self.wavevector[0] if name == "wavevector" and self.wavevector else super().value_of(name)

    def first_defaults(self) -> dict[str, Any]:
        return super().first_defaults() | (_FIRST_SYMMETRIC_RBM[self.complex] if self.model == "symmetric-rbm" else {})

    @abstractmethod
    def _hamiltonian(self, lattice: Lattice) -> SpinHamiltonian: ...

    def _build(self, device: torch.device, kept: Kept) -> Problem:
        config, n_sites = self._sized(), self._crystal.n_sites
        if self.user_code:
            self.require_memory(n_sites, 4 * n_sites, device, 1)
        elif self.model == "vit":
            width, n_layers, n_heads, patch = (getattr(config, name) for name in _VIT_SETTINGS)
            n_patches = n_sites // patch ** len(self._crystal.shape)
            # Each layer's table of offsets counts as if it were spread over the walkers.
            per_walker = n_layers * (6 * width * n_sites + 2 * n_heads * n_patches**2 // self.walkers)
            self.require_memory(6 * n_layers * width**2, per_walker, device, 2)
        else:
            n_hidden = round(config.alpha * n_sites)
            n_parameters = n_hidden * (1 if self.model == "symmetric-rbm" else n_sites)
            # The tables of weights count as if they were spread over the walkers.
            per_walker = 2 * (n_sites + n_hidden) + 8 * n_sites * n_hidden // self.walkers
            self.require_memory(n_parameters, per_walker, device, 2 if config.complex else 1)
        lattice = self._lattice()
        hamiltonian = self._hamiltonian(lattice)
        sampler = SpinSampler(
            hamiltonian, self.walkers, n_proposals=self.proposals, burn_in=self.burn_in, seed=self.seed
        )
        config = config.with_defaults(proposals=sampler.n_proposals, burn_in=sampler.burn_in)
        offers = for_spins(hamiltonian, self.correlated_axes)
        problem = Problem(config, config._model(lattice), hamiltonian, sampler, PAULI, offers)
        if self.orthogonal_to and hamiltonian.n_states <= 2 * self.walkers:
            # It costs no more, and keeps sight of the states whose amplitude must pass through zero.
            heading = f"Summing over all {hamiltonian.n_states} states, in place of walkers"
            problem = replace(problem, sampler=FullSum(hamiltonian), heading=heading)
        if self.model == "projected-rbm" or self._names_sector:
            problem = config._projected(problem, lattice)
        samples = from_noise(torch.rand(8, n_sites), hamiltonian.magnetization).to(self._dtype)
        self._try(problem.model, hamiltonian, samples, device)
        return problem

    def _sized(self) -> Self:
        """Fill in the size of the model, which follows the lattice."""
        n_sites = self._crystal.n_sites
        if self.orthogonal_to and self.model in ("rbm", "symmetric-rbm") and not self.complex:
            if "complex" in self.model_fields_set:
                raise ValueError("An excited state changes sign, which a real RBM cannot. Pass --complex.")
            return self.model_copy(update={"complex": True})._sized()
        if self.model == "symmetric-rbm":
            # A filter has one weight for each site, so a small lattice needs more of them.
            return self.with_defaults(alpha=float(min(max(round(256 / n_sites), 8), 16)))
        if self.model == "projected-rbm":
            if "complex" in self.model_fields_set and not self.complex:
                warnings.warn(
                    "complex is false, but projected-rbm always has complex parameters, and gets them. Leave the setting "
                    "out, or use --model symmetric-rbm for a real model with symmetry.",
                    stacklevel=2,
                )
            return self.with_defaults(alpha=max(20 / n_sites, 1.0)).model_copy(update={"complex": True})
        if self.model == "vit":
            patch = 1 if any(side % 2 and side > 1 for side in self._crystal.shape) else 2
            return self.with_defaults(width=24, layers=2, heads=6, patch=patch)
        return self

    def _model(self, lattice: Lattice) -> nn.Module:
        if self.user_code:
            return self._user_model(lattice=lattice, n_sites=lattice.n_sites)
        if self.model == "vit":
            return VisionTransformer(lattice, *(getattr(self, name) for name in _VIT_SETTINGS), dtype=self._dtype)
        plain = partial(RBM, lattice.n_sites, node=bool(self.orthogonal_to) and self.model == "rbm")
        rbm = partial(SymmetricRBM, lattice) if self.model == "symmetric-rbm" else plain
        return rbm(self.alpha, self._dtype.to_complex() if self.complex else self._dtype)

    def _projected(self, problem: Problem, lattice: Lattice) -> Problem:
        """Project the model on the sector that is given, or that the evidence points to."""
        wavevector = None if self.wavevector is None else [math.pi * each for each in self.wavevector]
        choice = SectorChoice(problem.hamiltonian, lattice)
        sector, reason = choice.lowest(wavevector, self.representation, self.spin_parity, self.seed)
        model = (
            choice.projected(problem.model, sector) if self.user_code else choice.projected_rbm(problem.model, sector)
        )
        samples = from_noise(torch.rand(64, lattice.n_sites), problem.hamiltonian.magnetization).to(self._dtype)
        with user_code.explained(self.user_code, "The model fails"), torch.no_grad():
            vanishes = self.user_code and (wavefunction.evaluate(model, samples).real == -math.inf).all()
        if vanishes:
            raise ValueError(
                f"The model has no part in the sector ({sector}), since it has another symmetry already, or is nearly "
                "constant. Name a sector that suits it, with --wavevector, --representation and --spin-parity."
            )
        is_excited, level, caveat = choice.assess(sector)
        caveats.declare(problem.hamiltonian, model, caveat)
        found = {"wavevector": list(sector.wavevector), "representation": sector.representation}
        config = self.with_defaults(**found, spin_parity=sector.spin_parity)
        heading = f"Sector: {sector}{reason}"
        return replace(problem, config=config, model=model, is_excited=is_excited, level=level, heading=heading)
