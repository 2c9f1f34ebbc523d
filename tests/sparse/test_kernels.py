"""The GPU's path, as far as it can be tried without one."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from support import ROOT
from windfuse_torch import WindFuse
from windfuse_torch.functional import sparse_code
from windfuse_torch.sparse import operators

needs_triton = pytest.mark.skipif(not operators.HAS_TRITON, reason="no Triton")


@pytest.mark.slow
@needs_triton
def test_the_kernels_match_torch(device):
    cases = Path(__file__).with_name("kernel_cases.py")
    variables = os.environ | {"TRITON_INTERPRET": str(int(device.type == "cpu"))}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", cases]
    result = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


# Each kernel's arguments that have the type of the products.
KERNELS = {
    "admm_kernel": ("change", "reflected"),
    "fista_kernel": ("descent", "rounded"),
    "split_kernel": ("change", "reflected"),
}


@pytest.mark.slow
@needs_triton
@pytest.mark.parametrize("capability", [80, 86, 90])
@pytest.mark.parametrize("name", KERNELS)
def test_the_kernels_build_with_64_bit_offsets(name, capability, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(operators.kernels(), name)
    constants = {"ATOMS": 1000, "BLOCK": 1024}
    types = {"frames": "i32", "relaxation": "fp32"} | dict.fromkeys(constants, "constexpr")
    types |= dict.fromkeys(KERNELS[name], "*bf16")
    signature = {
        each: ("i32",) * 3 if each.endswith("strides") else types.get(each, "*fp32")
        for each in kernel.arg_names
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    built = triton.compile(source, target=GPUTarget("cuda", capability, 32))
    assert built.asm["cubin"]
    additions = [line for line in built.asm["ttir"].splitlines() if "tt.addptr" in line]
    assert additions
    assert not any("i32" in line.split(" : ")[1] for line in additions)


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        self.names[name] += not (operator.is_view or name == "_unsafe_view")
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_a_step_is_one_kernel_and_a_few_launches_on_small_arrays(solver):
    signal, atoms = (torch.empty(257, n, dtype=torch.complex64, device="meta") for n in (9, 40))

    def launches(steps):
        with Launches() as seen:
            sparse_code(signal, atoms, 0.1, solver=solver, steps=steps, precision="bfloat16")
        return seen.names

    step = launches(3) - launches(2)
    assert step[f"{solver}_step"] == 1
    assert step.total() <= 6


def test_a_gpu_codes_the_blocks_of_a_long_file_as_a_batch(monkeypatch):
    model, batches = WindFuse.from_pretrained(method="mvdr").to("meta"), []
    separate = type(model._method("mvdr", False)).separate
    spy = lambda self, spectra: batches.append(len(spectra)) or separate(self, spectra)  # noqa: E731
    monkeypatch.setattr(type(model._method("mvdr", False)), "separate", spy)
    sound = torch.empty(2, 60 * 16_000, device="meta")
    assert model(*sound).shape == sound[0].shape
    assert batches == [5, 1]
