import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import ROOT
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.data import Scenes
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.nn import SpeechLoss
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.network import trainer as training
from windfuse_torch.training.network.batches import Schedule
from windfuse_torch.training.process_group import ProcessGroup

# Three scenes, so that two processes have unequal shares.
TINY = "network.channels=4 network.hidden=8 schedule.batch=3 schedule.seconds=0.5 schedule.steps=3"
TINY = [*TINY.split(), "checkpoint_every=1", "workers=0", "device=cpu"]


@given(size=st.integers(1, 9), more=st.integers(0, 40))
def test_the_processes_share_a_batch_evenly(size, more):
    parts = [ProcessGroup(rank, size).places(size + more) for rank in range(size)]
    assert [place for part in parts for place in part] == list(range(size + more))
    assert 1 <= min(map(len, parts)) >= max(map(len, parts)) - 1


def test_more_processes_than_scenes_are_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(ProcessGroup, "current", lambda: ProcessGroup(0, 4))
    cli("train-network", *TINY).assert_refused("all 4 processes", "got 3")
    assert not list(tmp_path.iterdir())


def test_a_lost_process_takes_one_line(monkeypatch):
    def closed(_):
        raise RuntimeError("Connection closed\nby peer")

    monkeypatch.setattr(torch.distributed, "all_reduce", closed)
    with pytest.raises(WindFuseError, match="lost another process.*closed by peer"):
        ProcessGroup(0, 2).all_reduce([torch.ones(2)])


def torchrun(script, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = "--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    launcher = sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *meeting
    command = [*launcher, script, *arguments]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return result.stdout


def weights(folder):
    return torch.nn.utils.parameters_to_vector(WindFuse.from_pretrained(folder).parameters())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="names the loopback interface")
def test_two_processes_train_as_one_does_under_torchrun_and_ddp(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "has_native_bfloat16", lambda _: False)
    save = Checkpoint.save

    def keeping_the_first(self, tensors, log):
        save(self, tensors, log)
        if len(log) == 1:
            (tmp_path / "resumed_0").mkdir()
            (tmp_path / "resumed_0" / self.path.name).write_bytes(self.path.read_bytes())

    monkeypatch.setattr(Checkpoint, "save", keeping_the_first)
    alone = cli("train-network", *TINY, "output=alone").out
    shared = torchrun(Path(__file__).with_name("two_processes.py"), *TINY)

    folders = sorted(path.name for path in tmp_path.iterdir() if path.is_dir())
    assert folders == ["alone", "fresh_0", "resumed_0"]
    for line in ("Starting at step 0", "Starting at step 1", "finished already"):
        assert shared.count(line) == 1
    losses = [float(text.split("step 1, loss ")[1].split()[0]) for text in (alone, shared)]
    assert losses[1] == pytest.approx(losses[0], rel=1e-3)
    torch.manual_seed(0)
    start = torch.nn.utils.parameters_to_vector(LearnedFilter(4, 8).parameters()).detach()
    for folder in ("fresh_0", "resumed_0"):
        error = (weights(folder) - weights("alone")).norm() / (weights("alone") - start).norm()
        assert error < 1e-3


def new_trainer(device):
    torch.manual_seed(1)
    model, teacher = LearnedFilter(4, 8).to(device), LearnedFilter(4, 8)
    schedule = Schedule(1, 3, 0.5, 0.01, 0, 0, 1)
    return training.network_trainer(model, Scenes(), schedule, SpeechLoss(), teacher)


@pytest.mark.slow
def test_a_batch_that_does_not_fit_is_taken_in_parts(device, monkeypatch, caplog):
    monkeypatch.setattr(training, "has_native_bfloat16", lambda _: False)

    def first_step(room):
        def run_out_part_way(_, inputs, output):
            if len(inputs[0]) > room:
                output.register_hook(run_out)

        def run_out(_):
            raise torch.OutOfMemoryError("CUDA out of memory")

        trainer = new_trainer(device)
        trainer.model.network.encode_middle.register_forward_hook(run_out_part_way)
        return next(trainer.steps()), [weight.grad for weight in trainer.model.parameters()]

    torch.testing.assert_close(first_step(room=2), first_step(room=3), atol=1e-5, rtol=1e-3)
    assert caplog.messages == ["Out of memory: taking each batch in parts of 2"]
    with pytest.raises(torch.OutOfMemoryError):
        first_step(room=0)


def test_every_copied_gru_is_flattened(device, monkeypatch):
    flatten, flattened = torch.nn.GRU.flatten_parameters, []
    monkeypatch.setattr(
        torch.nn.GRU, "flatten_parameters", lambda gru: flattened.append(gru) or flatten(gru)
    )
    trainer = new_trainer(device)
    copies = torch.nn.ModuleList([trainer.result, trainer.loss.teacher])
    grus = [layer for layer in copies.modules() if isinstance(layer, torch.nn.GRU)]
    assert len(grus) == 6
    assert all(gru in flattened for gru in grus)
    if device.type == "cuda":
        for gru in grus:
            assert len({each.untyped_storage().data_ptr() for each in gru.parameters()}) == 1
