"""The vision transformer."""

from typing import Any

from pydantic import PositiveInt
from torch import nn

from torch_prime_sr._systems.recipes.base import Recipe, Task
from torch_prime_sr.models import VisionTransformer


class TransformerRecipe(Recipe):
    width: PositiveInt | None = None
    """Features of each patch of vit, by default 24."""
    layers: PositiveInt | None = None
    """Blocks of vit, by default 2."""
    heads: PositiveInt | None = None
    """Attention heads of vit, by default 6."""
    patch: PositiveInt | None = None
    """Cells along each side of a patch of vit. By default 2, or 1 if a side is odd."""

    name = "vit"
    families = ("spins", "bosons", "fermions")

    def fill_defaults(self, task: Task) -> None:
        assert task.crystal is not None
        task.fill(
            width=24, layers=2, heads=6, patch=1 if any(side % 2 and side > 1 for side in task.crystal.shape) else 2
        )

    def build(self, task: Task) -> nn.Module:
        assert task.crystal is not None
        sizes: Any = self.width, self.layers, self.heads, self.patch
        width, n_layers, n_heads, patch = sizes
        n_patches = task.crystal.n_sites // patch ** len(task.crystal.shape)
        # Each layer's table of offsets counts as if it were spread over the walkers.
        per_layer = 6 * width * task.crystal.n_sites + 2 * n_heads * n_patches**2 // task.config.walkers
        task.require_memory(6 * n_layers * width**2, n_layers * per_layer, is_complex=True)
        return task.with_signs(
            VisionTransformer(
                task.hamiltonian.lattice, width, n_layers, n_heads, patch, dtype=task.dtype, space=task.space
            )
        )
