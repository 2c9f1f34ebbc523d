"""What each process does that test_process_group.py starts with torchrun."""

import os
import sys
from pathlib import Path

import torch
from torch import distributed

from support import shrunk, windy
from windfuse_torch.cli.main import main


def check_ddp(method, rank):
    model = shrunk(method, 24, trainable=True, steps=2, rtf_updates=1)
    batch = windy(1)[:, 6000:10_000].unflatten(1, (2, -1))
    expected = torch.autograd.grad(model(*batch).square().mean(), list(model.parameters()))
    shared = torch.nn.parallel.DistributedDataParallel(model)
    for _ in range(2):  # An unused parameter stops the second pass.
        shared.zero_grad()
        shared(*batch[:, rank]).square().mean().backward()
    for weight, gradient in zip(model.parameters(), expected, strict=True):
        assert (weight.grad - gradient).norm() <= 0.01 * gradient.norm()


if __name__ == "__main__":
    torch.backends.mkldnn.enabled = False  # So float32, also on a processor that has bfloat16.
    rank, command = int(os.environ["RANK"]), ["train-network", *sys.argv[1:]]
    # Each process names another folder, as the time in the default name can.
    assert main([*command, f"output=fresh_{rank}"]) == 0
    distributed.init_process_group("gloo", Path("meeting").resolve().as_uri(), None, 2, rank)
    for _ in ("resumes", "finds it finished"):
        assert main([*command, f"output=resumed_{rank}"]) == 0
    for method in ("learned", "wiener", "contact"):
        check_ddp(method, rank)
    distributed.destroy_process_group()
