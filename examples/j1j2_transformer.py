"""A small vision transformer over 2×2 patches, with real parameters and complex output, on the J1-J2 model."""

import math

import torch
from _j1j2 import train
from torch import nn


class Block(nn.Module):
    """Attention whose weights depend only on the offset between two patches, then a perceptron on each patch."""

    def __init__(self, side, width, n_heads):
        super().__init__()
        self.attention = nn.Parameter(torch.randn(n_heads, side * side) / side**2)
        self.values, self.merge = nn.Linear(width, width), nn.Linear(width, width)
        self.perceptron = nn.Sequential(nn.Linear(width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width))
        patches = torch.cartesian_prod(torch.arange(side), torch.arange(side))
        self.register_buffer("offsets", (patches[:, None] - patches) % side @ torch.tensor([side, 1]))

    def forward(self, tokens):
        values = self.values(tokens).unflatten(2, (len(self.attention), -1))
        tokens = tokens + self.merge(torch.einsum("hij,njhd->nihd", self.attention[:, self.offsets], values).flatten(2))
        return tokens + self.perceptron(tokens)


class VisionTransformer(nn.Module):
    def __init__(self, n_sites, width=24, n_heads=6, depth=1):
        super().__init__()
        self.side = math.isqrt(n_sites) // 2
        self.embed = nn.Linear(4, width)
        self.blocks = nn.Sequential(*(Block(self.side, width, n_heads) for _ in range(depth)))
        self.head = nn.Linear(width, 2, bias=False)
        nn.init.normal_(self.head.weight, std=0.05)

    def forward(self, spins):
        patches = spins.view(-1, self.side, 2, self.side, 2).transpose(2, 3).reshape(-1, self.side**2, 4)
        amplitude, phase = self.head(nn.functional.silu(self.blocks(self.embed(patches))).sum(1)).unbind(1)
        return torch.complex(amplitude, phase)


if __name__ == "__main__":
    train(VisionTransformer, __doc__)
