import os
import socket
import subprocess
import sys

import pytest
import torch
from lightning.pytorch import Trainer

from tests.distributed.ranks import ISING
from tests.helpers import random_rbm
from tests.training.test_vmc import QUIET
from torch_prime_sr.samplers import SpinSampler
from torch_prime_sr.training import VMC


@pytest.mark.slow
def test_three_ranks_take_the_single_process_step(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"torch.distributed.run --nproc-per-node 3 --master-addr 127.0.0.1 --master-port {port}"
    finished = subprocess.run(
        [sys.executable, "-m", *launcher.split(), "-m", "tests.distributed.ranks", str(tmp_path)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert finished.returncode == 0, finished.stderr[-6000:]

    # Their checkpoint goes on in one process, with every rank's walkers.
    saved = torch.load(tmp_path / "4.ckpt", weights_only=True)["prime_sr"]["sampler"]["walkers"]
    module = VMC(random_rbm(6), ISING, SpinSampler(ISING, 31, n_proposals=1))
    Trainer(max_steps=5, **QUIET).fit(module, ckpt_path=tmp_path / "4.ckpt", weights_only=True)
    assert (module.sampler.state_dict()["walkers"] != saved).sum(1).max() == 1
    assert module.metrics["overlap"] > 0
