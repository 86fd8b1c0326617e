"""A small convolutional network, with real parameters and complex output, on the J1-J2 model."""

import math

import torch
from _j1j2 import train
from torch import nn


class CNN(nn.Module):
    def __init__(self, n_sites, channels=16):
        super().__init__()
        self.side = math.isqrt(n_sites)
        self.first = nn.Conv2d(1, channels, 3, padding=1, padding_mode="circular")
        self.second = nn.Conv2d(channels, channels, 3, padding=1, padding_mode="circular")
        self.head = nn.Linear(channels, 2, bias=False)
        nn.init.normal_(self.head.weight, std=0.02)

    def forward(self, spins):
        features = nn.functional.silu(self.first(spins.view(-1, 1, self.side, self.side)))
        # Summing over the sites makes ψ invariant under translations.
        amplitude, phase = self.head(nn.functional.silu(self.second(features)).sum((2, 3))).unbind(1)
        return torch.complex(amplitude, phase)


if __name__ == "__main__":
    train(CNN, __doc__)
