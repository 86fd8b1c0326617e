"""A vision transformer over patches of spins."""

import math
from itertools import product

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.lattice import Lattice, checked_crystal
from torch_prime_sr.models._inputs import Inputs
from torch_prime_sr.models._sums import as_logarithm, signed_sum
from torch_prime_sr.spaces import Space

# Of the last layer, so that ψ starts nearly constant.
_INITIAL_SCALE = 0.1


class VisionTransformer(nn.Module):
    """A vision transformer for lattices, whose attention depends only on the offset between two patches of sites.

    It follows Viteritti et al. (2023), with real parameters and a complex output. On a periodic lattice ψ is invariant
    under all translations: the network is under shifts by whole patches, and ψ averages it over shifts within a patch.

    Args:
        lattice: A built-in lattice, such as `Lattice.square(4)`.
        width: The number of features of each patch. It must be a multiple of `n_heads`.
        n_layers: The number of blocks, each of attention and a perceptron.
        n_heads: The number of attention heads.
        patch: The number of unit cells along each side of a patch. It must divide the lattice's sides.
        dtype: The parameters' dtype.
        space: The Hilbert space, to give each mode several inputs as in `RBM`. By default one input for each site.

    Example:
        >>> VisionTransformer(Lattice.square(4))(torch.ones(3, 16, dtype=torch.float64)).dtype
        torch.complex128
    """

    _patches: Tensor
    inputs = Inputs()

    def __init__(
        self,
        lattice: Lattice,
        width: int = 24,
        n_layers: int = 2,
        n_heads: int = 6,
        patch: int = 2,
        *,
        dtype: torch.dtype = torch.float64,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        crystal, self.n_sites = checked_crystal(lattice, "VisionTransformer"), lattice.n_sites
        if checks.integer("width", width) % checks.integer("n_heads", n_heads):
            raise ValueError(f"width must be a multiple of n_heads, got {width} and {n_heads}.")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or float64, got {dtype!r}.")
        n_patches = self.n_sites // checks.integer("patch", patch) ** len(crystal.shape)
        n_numbers = checks.integer("n_layers", n_layers) * (6 * width**2 + n_patches**2) + self.n_sites**2
        cure = "Use a smaller width, fewer layers or larger patches."
        memory.require(8 * n_numbers, torch.get_default_device(), "This VisionTransformer", cure)
        patches, offsets = _tiling(crystal, patch)
        self.inputs, self.n_sites = Inputs.on(lattice, space), lattice.n_sites if space is None else space.n_modes
        patches = self.inputs.columns(patches)
        self._translations = crystal.translations()
        self.embed = nn.Linear(patches.shape[2], width, dtype=dtype)
        blocks = (_Block(offsets, width, n_heads, dtype) for _ in range(n_layers))
        self.blocks = nn.Sequential(*blocks)
        self.head = nn.Linear(width, 2, bias=False, dtype=dtype)
        nn.init.normal_(self.head.weight, std=_INITIAL_SCALE / math.sqrt(len(offsets)))
        self.register_buffer("_patches", patches.to(self.head.weight.device), persistent=False)

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        if spins.shape[1:] != (self.n_sites,):
            raise ValueError(f"The lattice has {self.n_sites} sites, but the samples have shape {tuple(spins.shape)}.")
        # `(n, shifts, patches, width)`
        tokens = self.blocks(self.embed(self.inputs.of(spins)[:, self._patches]))
        values = torch.complex(*self.head(nn.functional.silu(tokens).sum(2)).unbind(2))
        return as_logarithm(*signed_sum(values.new_full((), 1 / values.shape[1]), values))

    def site_permutations(self) -> Tensor:
        return self._translations


class _Block(nn.Module):
    _offsets: Tensor

    def __init__(self, offsets: Tensor, width: int, n_heads: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.attention = nn.Parameter(torch.randn(n_heads, int(offsets.max()) + 1, dtype=dtype) / len(offsets) ** 0.5)
        self.values, self.merge = nn.Linear(width, width, dtype=dtype), nn.Linear(width, width, dtype=dtype)
        self.perceptron = nn.Sequential(
            nn.Linear(width, 2 * width, dtype=dtype), nn.SiLU(), nn.Linear(2 * width, width, dtype=dtype)
        )
        self.register_buffer("_offsets", offsets.to(self.attention.device), persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        values = self.values(tokens).unflatten(-1, (len(self.attention), -1))
        mixed = torch.einsum("hij,nsjhd->nsihd", self.attention[:, self._offsets], values)
        tokens = tokens + self.merge(mixed.flatten(-2))
        updated: Tensor = tokens + self.perceptron(tokens)
        return updated


def _tiling(crystal: Crystal, patch: int) -> tuple[Tensor, Tensor]:
    """Return the patches' sites, `(shifts, patches, sites)`, and a number for the offset between any two patches."""
    sizes = [1 if side == 1 else patch for side in crystal.shape]
    if any(side % size for side, size in zip(crystal.shape, sizes, strict=True)):
        raise ValueError(f"patch must divide the lattice's sides {crystal.shape}, got {patch}. 1 always does.")
    grid, dimension = [side // size for side, size in zip(crystal.shape, sizes, strict=True)], len(sizes)
    sites, axes = torch.arange(crystal.n_sites, device="cpu").view(*crystal.shape, -1), list(range(dimension))
    tilings = []
    for shift in product(*(range(size if wraps else 1) for size, wraps in zip(sizes, crystal.wraps, strict=True))):
        cut = sites.roll(shift, axes).view(*(each for pair in zip(grid, sizes, strict=True) for each in pair), -1)
        tilings.append(cut.movedim([2 * axis for axis in axes], axes).reshape(math.prod(grid), -1))
    places = sites.new_tensor(list(product(*map(range, grid))))
    steps = places[:, None] - places
    steps = torch.where(sites.new_tensor(crystal.wraps) > 0, steps % sites.new_tensor(grid), steps)
    offsets: Tensor = steps.flatten(0, 1).unique(dim=0, return_inverse=True)[1].view(len(places), -1)
    return torch.stack(tilings), offsets
