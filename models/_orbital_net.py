"""OrbitalNet: a mean field's determinants, corrected by a small network."""

from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import placed
from torch_prime_sr._input import checks
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._molecules.elements import atomic_number
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule, nuclei_of
from torch_prime_sr._molecules.orbitals import Orbitals, orbitals_of
from torch_prime_sr._molecules.slater import SlaterBasis, slater_values
from torch_prime_sr._wavefunctions.modules import is_transformed
from torch_prime_sr.models._determinants import check_dtype, check_electrons
from torch_prime_sr.models._sums import signed_sum

if TYPE_CHECKING:
    from torch_prime_sr._jacobian.blocks import Block
    from torch_prime_sr.models._orbital_net_compiled import CompiledOrbitalNet

# In Bohr. A long range pushes the density outwards, and so undoes the mean field.
_CUSP_RANGE = 0.3
_N_SCALES = 4
# Brings the largest value of a vector feature of the longest range to about one.
_VECTOR_GAIN = 3.5


class OrbitalNet(nn.Module):
    """A mean field's determinants, whose orbitals a small network corrects for the places of all electrons.

    `ψ = exp(J) Σ w det(A↑) det(A↓)`, with `Aᵢₖ = φₖ(rᵢ) (1 + aᵢₖ) + eₖ(rᵢ) bᵢₖ`. The orbitals `φ` and their envelopes
    `e` are frozen, and have exact cusps. One round of messages between the electrons gives `a`, `b` and `J`, which
    start near zero. So it needs no pretraining.

    Args:
        molecule: The nuclei and electrons.
        mean_field: PySCF's RHF, ROHF, UHF, Kohn-Sham or CASSCF after its run, or the path of its `chkfile`. By default
            one that suits the molecule is computed.
        width: Features of each electron. The messages and the determinants grow with it.
        n_determinants: Terms in the sum. By default one for every eight of `width`.
        jastrow: Whether there is a `J`.
        backflow: Whether there are `a` and `b`.
        dtype: The parameters' dtype. The compiled passes are for float32 on the CPU.

    Attributes:
        hartree_fock_energy: That of the mean field's leading determinant, in Hartree.

    Reference:
        The plan is that of Scherbela et al., arXiv:2504.06087.
    """

    part_types = (nn.ModuleList, nn.Linear)

    shell_atoms: Tensor
    shell_momenta: Tensor
    exponents: Tensor
    roundings: Tensor
    basis_functions: Tensor
    coefficients: Tensor
    occupied: Tensor
    output_offsets: Tensor
    output_scales: Tensor
    nuclear_scales: Tensor
    pair_scales: Tensor
    signs: Tensor

    def __init__(
        self,
        molecule: Molecule,
        mean_field: Any = None,
        *,
        width: int = 32,
        n_determinants: int | None = None,
        jastrow: bool = True,
        backflow: bool = True,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        self.molecule, self.width = checked_molecule(molecule), checks.integer("width", width, 2)
        check_dtype(dtype)
        jastrow, backflow = checks.flag("jastrow", jastrow), checks.flag("backflow", backflow)
        if n_determinants is not None:
            checks.integer("n_determinants", n_determinants)
        orbitals = orbitals_of(molecule, mean_field)
        self.n_determinants = n_determinants or usual_determinants(width, orbitals)
        self.hartree_fock_energy = orbitals.hartree_fock_energy
        self._n_up, self._n_electrons = molecule.n_up, molecule.n_electrons
        self.cusp_range, self.cusp_strength = _CUSP_RANGE, float(jastrow)

        # Where the mean field has fewer determinants than are wanted, they repeat and share their weights.
        picks = torch.arange(self.n_determinants, device="cpu") % len(orbitals.weights)
        # As logarithms. A plain weight can fall to zero while its determinant grows, and so get a huge derivative.
        weights = orbitals.weights[picks].abs() / picks.bincount()[picks]
        self.log_weights = nn.Parameter(weights.log().to(dtype).to(torch.get_default_device()))
        tables = _basis_tables(orbitals) | _scales(molecule) | {"occupied": orbitals.occupied[:, picks]}
        tables |= _output_tables(self.n_determinants * molecule.n_up, jastrow, backflow)
        # The signs follow from how the orbitals are ordered, so they stay when parameters go to another geometry.
        tables["signs"] = orbitals.weights[picks].sign()
        for name, table in tables.items():
            own_dtype = dtype if table.is_floating_point() else None
            self.register_buffer(name, table.to(self.log_weights.device, own_dtype, copy=True))

        def layer(n_inputs: int, n_outputs: int, gain: float) -> nn.Linear:
            linear = nn.Linear(n_inputs, n_outputs, bias=False, dtype=dtype)
            nn.init.normal_(linear.weight, std=gain * n_inputs**-0.5)
            return linear

        channels = width // 2
        self.embedding = layer(4 * _N_SCALES * len(molecule.symbols) + 2, width, 0.7)
        self.own = layer(width, 2 * channels + width, 0.5)
        self.even_filters = nn.ModuleList(layer(_N_SCALES, channels, 0.7) for _ in range(2))
        self.odd_filters = nn.ModuleList(layer(3 * _N_SCALES, channels, 0.7) for _ in range(2))
        self.mixing = nn.ModuleList(layer(channels, width, 0.3) for _ in range(2))
        # Small, so that training starts at the mean field, but not zero: equal determinants would stay equal.
        self.outputs = nn.ModuleList(layer(width, len(self.output_offsets), 0.03) for _ in range(2))

    def forward(self, electrons: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for electrons `(n, n_electrons, 3)` in Bohr, spin-up first."""
        return self.signed(electrons)[1]

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`."""
        check_electrons(self, electrons, self._n_electrons)
        offsets = electrons[:, :, None] - nuclei_of(self.molecule, electrons)[0]
        activations, log_psi = self._activations(electrons, offsets)
        basis = SlaterBasis(self.shell_atoms, self.shell_momenta, self.exponents, self.roundings)
        slaters, signs, logs = slater_values(offsets, basis, self.basis_functions), self.signs, self.log_weights
        for spin, (start, count) in enumerate([(0, self._n_up), (self._n_up, self._n_electrons - self._n_up)]):
            if count:
                outputs = self.outputs[spin](activations[:, start : start + count])
                outputs = outputs * self.output_scales + self.output_offsets
                functions = (slaters[:, start : start + count] @ self.coefficients[spin].T).unflatten(-1, (-1, 2))
                # Both are `(n, electron, determinant, orbital, 2)`: `φ` and `e`, and `1 + a` and `b`.
                picked = functions.index_select(2, self.occupied[spin, :, :count].flatten())
                factors = outputs[..., 1:].unflatten(-1, (self.n_determinants, -1, 2))[..., :count, :]
                terms = picked.unflatten(2, (self.n_determinants, count)) * factors
                sign, logarithm = torch.linalg.slogdet(terms.sum(-1).transpose(1, 2))
                signs, logs, log_psi = signs * sign, logs + logarithm, log_psi + outputs[..., 0].sum(1)
        sign, logarithm = signed_sum(signs, logs, may_cancel=False)
        return sign, logarithm + log_psi

    def _activations(self, electrons: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last layer, `(n, n_electrons, width)`, and the logarithm of the cusp factor, `(n,)`."""
        even, odd = bumps(offsets, offsets.square().sum(-1, keepdim=True).sqrt(), self.nuclear_scales)
        spins = placed(_spin_features, electrons, self._n_electrons, self._n_up).expand(len(electrons), -1, -1)
        embedded = self.embedding(torch.cat([torch.cat([even, odd], -1).flatten(-2), spins], -1)).tanh()
        channels = self.mixing[0].in_features
        receivers, senders, inputs = self.own(embedded).split([channels, channels, self.width], -1)

        kinds = placed(_pair_kinds, electrons, self._n_electrons, self._n_up)
        between = electrons[:, :, None] - electrons[:, None]
        # The root of zero has no derivative, so the diagonal is moved off zero, and then masked by `kinds`.
        distances = (between.square().sum(-1, keepdim=True) + (1 - kinds[0] - kinds[1])).sqrt()
        even, odd = bumps(between, distances, self.pair_scales)
        gates = 1 + (receivers[:, :, None] + senders[:, None]).tanh()
        for kind in range(2):
            filters = self.even_filters[kind](even) + self.odd_filters[kind](odd)
            inputs = inputs + self.mixing[kind]((filters * gates * kinds[kind]).sum(2))
        # Each pair stands twice, and its slope at contact is Kato's: 1/4 for equal spins, and 1/2 for opposite ones.
        cusps = (kinds[0] / 8 + kinds[1] / 4) / (self.cusp_range + distances)
        return inputs.tanh(), -self.cusp_strength * self.cusp_range**2 * cusps.sum((1, 2, 3))

    def electron_shortcuts(self) -> "CompiledOrbitalNet | None":
        """Return the compiled form at the present parameters. There is one for float32 on the CPU."""
        if not (self.log_weights.is_cpu and self.log_weights.dtype == torch.float32) or is_transformed():
            return None
        from torch_prime_sr.models._orbital_net_compiled import CompiledOrbitalNet  # Late, since it loads Numba.

        return CompiledOrbitalNet(self)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `forward_laplacian(self, electrons)` does."""
        compiled = self.electron_shortcuts()
        return forward_laplacian(self, electrons) if compiled is None else compiled.gradient_and_laplacian(electrons)

    def jacobian_blocks(self, samples: Tensor) -> "list[Block] | None":
        compiled = self.electron_shortcuts()
        return None if compiled is None else compiled.jacobian(samples)


def usual_determinants(width: int, orbitals: Orbitals) -> int:
    """Return one for every eight features, in whole copies of the mean field's own."""
    return len(orbitals.weights) * max(width // 8 // len(orbitals.weights), 1)


def bumps(vectors: Tensor, distances: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Return a bump of each range, `(..., n_scales)`, and the vectors within each, `(..., 3 n_scales)`.

    All are flat at contact, so that the cusps stay exact.
    """
    ranges, gains = scales.unbind(-1)
    closeness = (1 + distances / ranges).reciprocal()
    values = closeness.square() * (3 - 2 * closeness)
    return values, ((gains * values.square())[..., None] * vectors[..., None, :]).flatten(-2)


def _basis_tables(orbitals: Orbitals) -> dict[str, Tensor]:
    names = "shell_atoms", "shell_momenta", "exponents", "roundings"
    return dict(zip(names, orbitals.basis, strict=True)) | {
        "basis_functions": orbitals.basis.functions(),
        "coefficients": orbitals.coefficients.flatten(1, 2),
    }


def _output_tables(n_orbitals: int, jastrow: bool, backflow: bool) -> dict[str, Tensor]:
    """Say where the outputs start, and which are in use: the term of `J`, and then `1 + a` and `b` of each orbital."""
    table = [(0, jastrow), *[(1, backflow), (0, backflow)] * n_orbitals]
    offsets, scales = torch.tensor(table, dtype=torch.float64, device="cpu").T.contiguous()
    return {"output_offsets": offsets, "output_scales": scales}


def _scales(molecule: Molecule) -> dict[str, Tensor]:
    """Return each bump's range and gain. The ranges run from the innermost shell that is there to a bond's length."""
    atoms = zip_longest(molecule.symbols, molecule.pseudopotentials)
    shortest = np.array([0.25 if core and core.n_core else min(1 / atomic_number(each), 0.4) for each, core in atoms])
    ranges = {
        "nuclear_scales": np.geomspace(shortest, 2.5, _N_SCALES, axis=1),
        "pair_scales": np.geomspace(1.5 * shortest.min(), 3.0, _N_SCALES),
    }
    # Vectors of a short range stay small, since a core electron would pay dearly for a change in them.
    return {
        name: torch.from_numpy(np.stack([each, _VECTOR_GAIN / np.maximum(each, 1)], -1))
        for name, each in ranges.items()
    }


def _spin_features(n_electrons: int, n_up: int) -> list[list[int]]:
    return [[1, 1 if electron < n_up else -1] for electron in range(n_electrons)]


def _pair_kinds(n_electrons: int, n_up: int) -> list[list[list[list[bool]]]]:
    """Return which pairs have equal spins, and which opposite ones, `(2, i, j, 1)`."""
    electrons = range(n_electrons)
    return [
        [[[i != j and ((i < n_up) == (j < n_up)) == equal] for j in electrons] for i in electrons]
        for equal in (True, False)
    ]
