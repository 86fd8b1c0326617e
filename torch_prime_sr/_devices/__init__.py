"""Where work runs: memory, precision, transfers and ranks."""

import os

import torch

CPU = torch.device("cpu")
# Noted here, since Numba may first be imported after a fork.
FIRST_PROCESS = os.getpid()
