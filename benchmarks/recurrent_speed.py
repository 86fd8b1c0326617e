"""The Jacobian of torch's recurrent layers beside the loop over samples, for 500 samples of 20 spins."""

from functools import partial

import harness
import torch
from torch import nn

from torch_prime_sr import log_derivatives
from torch_prime_sr._jacobian.derivatives import autograd_rows


class Recurrent(nn.Module):
    def __init__(self, layer, width=32):
        super().__init__()
        self.layer, self.head = layer(1, width, batch_first=True), nn.Linear(width, 1)

    def forward(self, spins):
        return self.head(self.layer(spins[..., None])[0]).sum((1, 2))


if __name__ == "__main__":
    device = harness.parser(__doc__).parse_args().device
    spins = torch.randn(500, 20, device=device).sign()
    for layer in (nn.RNN, nn.GRU, nn.LSTM):
        model = Recurrent(layer).to(device)
        traced = harness.median_seconds(partial(log_derivatives, model, spins), 5, device)
        looped = harness.median_seconds(partial(autograd_rows, model, list(model.parameters()), spins), 3, device)
        print(f"{layer.__name__}: {traced:.3f} s, {looped / traced:.1f} times as fast as the loop")
