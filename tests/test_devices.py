"""Choosing a device, and running out of its memory, with stand-ins for the GPU."""

import io
import sys
import warnings

import pytest
import torch

from support import read, windy, write
from windfuse_torch import WindFuse, WindFuseError, devices
from windfuse_torch.devices import is_out_of_memory, resolve_device

NO_KERNELS = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture
def gpus(monkeypatch):
    """Make torch list two cards. Returns those that were tried."""
    tried = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_try_kernels", tried.append)
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    devices._automatic.cache_clear()
    yield tried
    devices._automatic.cache_clear()


@pytest.fixture
def old_gpus(gpus, monkeypatch):
    def fail(_):
        warnings.warn("Found GPU0 which is of cuda capability 6.1.\nMinimum is 7.5", stacklevel=1)
        raise RuntimeError(f"{NO_KERNELS}\nFor debugging consider passing CUDA_LAUNCH_BLOCKING=1")

    monkeypatch.setattr(devices, "_try_kernels", fail)


def test_the_trial_runs_and_draws_no_random_number(device):
    before = torch.get_rng_state()
    devices._try_kernels(device)
    assert torch.equal(torch.get_rng_state(), before)
    assert resolve_device(device.type) == device


def test_auto_takes_a_gpu_that_passes_its_trial(gpus):
    assert [resolve_device("auto")] == gpus == [torch.device("cuda")]


def test_auto_leaves_an_old_gpu_with_one_line(old_gpus, cli, tmp_path):
    result = cli("enhance", write(tmp_path / "a.wav", windy(1)), "-q", "-o", "b.wav")
    assert result.status == 0
    (line,) = result.err.splitlines()
    assert "using the CPU" in line
    assert NO_KERNELS in line
    assert resolve_device("auto").type == "cpu"  # A second notice would be an error here.


def test_an_old_gpu_that_was_asked_for_is_refused(old_gpus, cli, tmp_path):
    source = write(tmp_path / "a.wav", windy(1))
    cli("enhance", source, "--device", "cuda:1").assert_refused("cuda:1", NO_KERNELS)
    assert resolve_device("cuda:1", must_exist=False).index == 1


def test_each_process_of_torchrun_takes_its_own_gpu(gpus, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [resolve_device(name).index for name in ("auto", "cuda", "cuda:0")] == [1, 1, 0]
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(WindFuseError, match="cuda:2 is not available: torch finds 2"):
        resolve_device("cuda")


def test_parallel_jobs_take_the_gpus_in_turn_and_refill_a_free_one(gpus, monkeypatch, tmp_path):
    chosen = []
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    new_process = devices.share_gpus.__wrapped__
    locks = [new_process(tmp_path / "gpus") for _ in range(3)]
    locks[1].release()
    new_process(tmp_path / "gpus")
    assert chosen == [0, 1, 0, 1]


@pytest.mark.parametrize("source", [["-"], ["a.wav", "--live"]])
def test_one_live_stream_stays_on_the_cpu_unless_told(source, gpus, cli, tmp_path, monkeypatch):
    audio = write(tmp_path / "a.wav", windy(1)).read_bytes()
    (tmp_path / "pipe").write_bytes(audio)
    with open(tmp_path / "pipe", "rb") as pipe:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
        assert cli("enhance", *source, "--method", "mvdr", "-o", "b.wav").status == 0
    assert not gpus
    assert resolve_device("cuda", live=True).type == "cuda"


def test_out_of_memory_is_known_by_what_torch_really_raises(device):
    with pytest.raises(RuntimeError) as caught:
        torch.empty(1 << 60, dtype=torch.uint8, device=device)
    assert is_out_of_memory(caught.value)
    assert not is_out_of_memory(RuntimeError(NO_KERNELS))


def run_out(*_, **__):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nSee the notes")


def test_a_batch_that_does_not_fit_is_retried_smaller(cli, tmp_path, monkeypatch):
    for index in range(5):
        write(tmp_path / "takes" / f"{index}.wav", windy(1)[:, index * 999 :], subtype="FLOAT")
    arguments = "enhance", "takes", "--method", "mvdr", "--no-align", "-o"
    assert cli(*arguments, "roomy").status == 0
    enhance, sizes = WindFuse.enhance_batch, []

    def cramped(self, pairs, rate):
        sizes.append(len(pairs))
        too_long = any(len(pair[0]) == 16_000 for pair in pairs)
        return run_out() if len(pairs) > 2 or too_long else enhance(self, pairs, rate)

    monkeypatch.setattr(WindFuse, "enhance_batch", cramped)
    cli(*arguments, "cramped", "-q").assert_refused("0.wav", "out of memory")
    assert sizes[:3] == [5, 2, 1]
    assert not (tmp_path / "cramped" / "0.wav").exists()
    for index in range(1, 5):
        torch.testing.assert_close(read(f"cramped/{index}.wav"), read(f"roomy/{index}.wav"))


@pytest.mark.parametrize("command", [["enhance", "a.wav"], ["demo"]])
def test_running_out_of_memory_takes_one_line(command, cli, tmp_path, monkeypatch):
    write(tmp_path / "a.wav", windy(1))
    monkeypatch.setattr(WindFuse, "_processor", run_out)
    cli(*command).assert_refused("out of memory")
    assert not list(tmp_path.glob("*enhanced*"))
