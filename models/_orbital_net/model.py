"""OrbitalNet: a mean field's determinants, corrected by a small network."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._input import checks
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._molecules.elements import atomic_number
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule
from torch_prime_sr._molecules.orbital_source import orbitals_of
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._wavefunctions.modules import is_transformed
from torch_prime_sr.models._determinants import check_dtype, check_electrons
from torch_prime_sr.models._orbital_net import equations
from torch_prime_sr.models._orbital_net.growth import OF_DETERMINANTS, carried_over
from torch_prime_sr.models._orbital_net.torch_passes import TorchOrbitalNet

if TYPE_CHECKING:
    from torch_prime_sr._jacobian.blocks import Block
    from torch_prime_sr.models._orbital_net.compiled import CompiledOrbitalNet

# In Bohr. A long range pushes the density outwards, and so undoes the mean field.
_CUSP_RANGE = 0.3
_N_SCALES = 4
# Of the mean field's determinants. A dense one costs as much as two or three others.
_MOST_DENSE = 8
_FEWEST_DENSE_ELECTRONS = 5
# Brings the largest value of a vector feature of the longest range to about one.
_VECTOR_GAIN = 3.5
# The tensors whose sizes follow from the determinants' form, and from their number.
_PER_ORBITAL = "occupied", "output_offsets", "output_scales", *OF_DETERMINANTS[1:]
_PER_DETERMINANT = "signs", "log_weights", *_PER_ORBITAL


class OrbitalNet(nn.Module):
    """A molecular wavefunction of mean-field determinants, whose orbitals a small network of all electrons corrects.

    `ψ = exp(J) Σ w det(A)`, with `Aᵢₖ = φₖ(rᵢ) (δᵢₖ + aᵢₖ) + eₖ(rᵢ) bᵢₖ`, where `δᵢₖ` is 1 if electron `i` and orbital
    `k` have the same spin, and else 0. The mean-field orbitals `φ` and their envelopes `e` are frozen, and have exact
    cusps. One round of message passing between the electrons gives the backflow terms `a` and `b` and the Jastrow
    factor `J`. These start near zero, so the model needs no pretraining.

    Args:
        molecule: The nuclei and electrons.
        mean_field: A finished PySCF calculation (RHF, ROHF, UHF, Kohn-Sham or CASSCF), or the path of its `chkfile`. By
            default it is Hartree-Fock, or a small active space where one determinant is a poor start.
        width: The number of features of each electron. The messages and the number of determinants grow with it.
        n_determinants: The number of terms in the sum. By default the mean field's, with copies for few electrons.
        dense: Whether `a` and `b` also join electrons to the orbitals of the other spin. If not, each determinant is
            the product of one for each spin. By default it is true beyond four electrons, for up to eight determinants.
        jastrow: Whether to include the Jastrow factor `J`.
        backflow: Whether to include the backflow terms `a` and `b`.
        dtype: The parameters' dtype. On the CPU, float32 is several times faster, since its passes are compiled.

    Attributes:
        hartree_fock_energy: The Hartree-Fock energy, or that of a given mean field's leading determinant, in Hartree.

    Reference:
        The architecture follows Scherbela et al., arXiv:2504.06087.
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
    # The tensors whose sizes follow from the default mean field, and so may have been others in an earlier version.
    _resizable: tuple[str, ...] = ()

    def __init__(
        self,
        molecule: Molecule,
        mean_field: Any = None,
        *,
        width: int = 32,
        n_determinants: int | None = None,
        dense: bool | None = None,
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
        # Without a Jastrow factor and a backflow, the default is the Hartree-Fock state and no more.
        orbitals = orbitals_of(molecule, mean_field, most=n_determinants if jastrow or backflow else 1)
        self._resizable = (
            *(["coefficients"] if mean_field is None or dense is None else ()),
            *(_PER_ORBITAL if dense is None else ()),
            *(_PER_DETERMINANT if n_determinants is None else ()),
        )
        dense = (backflow and is_usually_dense(molecule, orbitals)) if dense is None else checks.flag("dense", dense)
        self.n_determinants = n_determinants or usual_determinants(molecule, width, orbitals, dense)
        self.hartree_fock_energy = orbitals.hartree_fock_energy
        self.cusp_range, self.cusp_strength = _CUSP_RANGE, float(jastrow)

        # Where the mean field has fewer determinants than are wanted, they repeat and share their weights.
        picks = torch.arange(self.n_determinants, device="cpu") % len(orbitals.weights)
        # As logarithms. A plain weight can fall to zero while its determinant grows, and so get a huge derivative.
        weights = orbitals.weights[picks].abs() / picks.bincount()[picks]
        self.log_weights = nn.Parameter(weights.log().to(dtype).to(torch.get_default_device()))
        tables = _basis_tables(orbitals) | _scales(molecule)
        tables |= _determinant_tables(molecule, orbitals, picks, dense)
        n_entries = tables["occupied"][0].numel()
        tables["output_scales"] = orbitals.weights.new_tensor([jastrow, *[backflow] * 2 * n_entries])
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
        self.outputs = nn.ModuleList(layer(width, len(self.output_scales), 0.03) for _ in range(2))

    def forward(self, electrons: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for electron positions `(n, n_electrons, 3)` in Bohr, with spin up first."""
        return self.signed(electrons)[1]

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`, for electron positions `(n, n_electrons, 3)` in Bohr."""
        check_electrons(self, electrons, self.molecule.n_electrons)
        placed = equations.place(self, electrons, equations.spins_of(self, electrons))
        inputs, cusps = equations.exchange_messages(self, placed)
        sign, logarithm = equations.amplitude(self, inputs, placed.functions)
        return sign, logarithm + cusps

    def start_from(self, other: "OrbitalNet | Mapping[str, Tensor]") -> None:
        """Take over the state of a model that is no wider, or what its `as_start` has returned.

        Further features and determinants start as copies, so ψ stays nearly the same. If this model has fewer or
        other determinants, its backflow terms begin anew.
        """
        parameters, _ = carried_over(self, other.as_start() if isinstance(other, OrbitalNet) else other)
        self.load_state_dict(parameters, strict=False)

    def as_start(self) -> dict[str, Tensor]:
        """Return a copy of the state on the CPU."""
        return {name: tensor.to(CPU, copy=True) for name, tensor in self.state_dict().items()}

    def electron_shortcuts(self) -> "CompiledOrbitalNet | TorchOrbitalNet | None":
        """Return fast routines, such as one-electron moves, for the current parameters, or None under a transform.

        The routines are compiled for float32 on the CPU. The transforms are `torch.compile`, autocast and `torch.func`.
        """
        if is_transformed():
            return None
        if not (use_kernels(self.log_weights.device) and self.log_weights.dtype == torch.float32):
            return TorchOrbitalNet(self)
        from torch_prime_sr.models._orbital_net.compiled import CompiledOrbitalNet  # Late, since it loads Numba.

        return CompiledOrbitalNet(self)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log|ψ|, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`, in one forward pass."""
        fast = self.electron_shortcuts()
        return forward_laplacian(self, electrons) if fast is None else fast.gradient_and_laplacian(electrons)

    def jacobian_blocks(self, samples: Tensor) -> "list[Block] | None":
        """Return dense blocks for `log_derivatives`, or None if they exceed the memory budget or weights are tied."""
        weights = [weight for _, weight in self.named_parameters(remove_duplicate=False)]
        fits = len(samples) * sum(weight.nbytes for weight in weights) <= memory.budget(samples.device)
        fast = self.electron_shortcuts() if fits and len(set(weights)) == len(weights) else None
        return None if fast is None else fast.jacobian(samples)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **keywords: Any) -> None:
        """Take on the stored mean field, if the state is of the same electrons, basis and width."""
        own = dict(self.named_buffers()) | dict(self.named_parameters())
        shapes = {name: getattr(state_dict.get(prefix + name), "shape", None) for name in own}
        is_alike = all(shapes.values()) and all(
            shapes[name] == own[name].shape for name in own.keys() - self._resizable
        )
        is_dense = is_alike and state_dict[prefix + "output_offsets"].ndim == 2
        n_orbitals = self.molecule.n_electrons if is_dense else self.molecule.n_up
        if is_alike and state_dict[prefix + "occupied"].shape[-1] == n_orbitals:
            for name in (name for name in self._resizable if shapes[name] != own[name].shape):
                own[name].data = own[name].new_empty(state_dict[prefix + name].shape)
            self.n_determinants = len(self.log_weights)
            for layer in self.outputs:
                vars(layer)["out_features"] = len(self.output_scales)
        super()._load_from_state_dict(state_dict, prefix, *others, **keywords)


def is_usually_dense(molecule: Molecule, orbitals: FittedOrbitals) -> bool:
    """Return the default form. Products are nearly exact for few electrons, and their energies have lighter tails."""
    return molecule.n_electrons >= _FEWEST_DENSE_ELECTRONS and len(orbitals.weights) <= _MOST_DENSE


def usual_determinants(molecule: Molecule, width: int, orbitals: FittedOrbitals, dense: bool) -> int:
    """Return a multiple of the mean field's number: about `width / 8`, or fewer dense ones beyond four electrons."""
    wanted = width // max(2 * molecule.n_electrons if dense else 0, 8)
    return len(orbitals.weights) * max(wanted // len(orbitals.weights), 1)


def _basis_tables(orbitals: FittedOrbitals) -> dict[str, Tensor]:
    names = "shell_atoms", "shell_momenta", "exponents", "roundings"
    return dict(zip(names, orbitals.basis, strict=True)) | {"basis_functions": orbitals.basis.functions()}


def _determinant_tables(molecule: Molecule, orbitals: FittedOrbitals, picks: Tensor, dense: bool) -> dict[str, Tensor]:
    """Say which orbitals each spin meets in each determinant, and where the network's outputs start.

    The outputs are the term of `J`, and then `δ + a` and `b` of each orbital. Only dense offsets differ by spin.
    """
    coefficients, occupied = orbitals.coefficients, orbitals.occupied[:, picks]
    deltas = torch.ones_like(occupied[0])
    if dense:
        ups, downs = occupied[0], occupied[1, :, : molecule.n_down]
        both = coefficients[0]
        if not torch.allclose(both, coefficients[1], atol=1e-7):
            both, downs = torch.cat([both, coefficients[1, : occupied[1].max() + 1]]), downs + len(both)
        coefficients, occupied = both.expand(2, -1, -1, -1), torch.cat([ups, downs], 1).expand(2, -1, -1)
        is_up = torch.cat([torch.ones_like(ups), torch.zeros_like(downs)], 1)
        deltas = torch.stack([is_up, 1 - is_up])
    offsets = nn.functional.pad(torch.stack([deltas, 0 * deltas], -1).flatten(-3), (1, 0)).double()
    return {
        "coefficients": coefficients.flatten(1, 2).contiguous(),
        "occupied": occupied.contiguous(),
        "output_offsets": offsets,
    }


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
