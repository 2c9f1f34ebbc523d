"""`python -m windfuse_torch.benchmark`."""

import subprocess
import sys

import pytest
import torch

from windfuse_torch.benchmark import __main__ as check
from windfuse_torch.benchmark import agreement, throughput

WITH_FEW_LIBRARIES = """
import runpy, sys
for name in "av soundfile hydra omegaconf matplotlib scipy pesq pystoi".split():
    sys.modules[name] = None
runpy.run_module("windfuse_torch.benchmark", run_name="__main__")
"""


@pytest.mark.slow
def test_it_runs_without_the_libraries_for_files_and_sweeps(device):
    command = [sys.executable, "-c", WITH_FEW_LIBRARIES, "--device", device.type, "--quick"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    for phrase in ("gradient, implicit", "training step", "times printed", "peak MB"):
        assert phrase in result.stdout


@pytest.mark.parametrize("fault", [1.1, torch.nan])
def test_a_mismatch_is_an_error(fault, monkeypatch, capsys):
    def off_in_float32(sound):
        return sound * (fault if sound.dtype == torch.float32 else 1)

    jobs = [("right", torch.sin, 50), ("wrong", off_in_float32, 50)]
    monkeypatch.setattr(agreement, "_jobs", lambda: jobs)
    for section in ("coding", "methods"):
        monkeypatch.setattr(throughput, section, lambda *_: [["not timed"]])
    assert check.main(["--device", "cpu"]).endswith("do not match: wrong")
    assert capsys.readouterr().out.count("MISMATCH") == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_cuda_is_refused_in_one_line():
    (line,) = check.main(["--device", "cuda"]).splitlines()
    assert "cuda is not available" in line
