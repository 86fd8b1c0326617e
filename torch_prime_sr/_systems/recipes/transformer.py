"""The vision transformer."""

from typing import Any

from pydantic import PositiveInt
from torch import nn

from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.backflow import with_signs
from torch_prime_sr._systems.recipes.base import Recipe
from torch_prime_sr.models import VisionTransformer


class TransformerRecipe(Recipe):
    width: PositiveInt | None = None
    """For vit, this is the number of features of each patch, by default 24."""
    layers: PositiveInt | None = None
    """The number of attention blocks of vit, by default 2."""
    heads: PositiveInt | None = None
    """The number of attention heads of vit, by default 6."""
    patch: PositiveInt | None = None
    """The number of cells along each side of a patch of vit. By default 2, or 1 if a side of the lattice is odd."""

    name = "vit"
    families = ("spins", "bosons", "fermions")

    def fill_defaults(self, task: Task) -> None:
        assert task.crystal is not None
        patch = 1 if any(side % 2 and side > 1 for side in task.crystal.shape) else 2
        task.fill("that is the transformer's usual size", width=24, layers=2, heads=6, patch=patch)

    def build(self, task: Task) -> nn.Module:
        assert task.crystal is not None
        sizes: Any = self.width, self.layers, self.heads, self.patch
        width, n_layers, n_heads, patch = sizes
        n_patches = task.crystal.n_sites // patch ** len(task.crystal.shape)
        # Each layer's table of offsets counts as if it were spread over the walkers.
        per_layer = 6 * width * task.crystal.n_sites + 2 * n_heads * n_patches**2 // task.config.walkers
        task.require_memory(6 * n_layers * width**2, n_layers * per_layer, is_complex=True)
        return with_signs(task, VisionTransformer(task.hamiltonian.lattice, *sizes, dtype=task.dtype, space=task.space))
