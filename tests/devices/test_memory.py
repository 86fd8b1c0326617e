from pathlib import Path

import pytest
import torch

from torch_prime_sr._devices import memory


@pytest.mark.parametrize(
    ("groups", "limit_file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("5:memory:/slurm/job/step\n1:name=systemd:/other", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:cpu,memory:/job", "cpu,memory/job/memory.limit_in_bytes"),
        ("5:memory:/docker/hidden", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_control_groups_limit_is_seen(monkeypatch, groups, limit_file):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{limit_file}": "20000000\n"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(str(path), "max"))
    assert memory.capacity(torch.device("cpu")) == 20_000_000
