"""What all trainings do alike: resume, refuse a used folder, validate, and log."""

import importlib.util
import logging
import math
import sys
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from runs import interrupt_after, log
from support import calm, write
from windfuse_torch import WindFuseWarning
from windfuse_torch.storage import read_tensors
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.loop import Trainer
from windfuse_torch.training.optimisation import Optimisation, WeightAverage, warm_up_hold_decay

# Each takes four steps. The values are the command, another seed, and a score of its validation.
TRAININGS = {
    "network": (
        "train-network network.channels=2 network.hidden=2 schedule.batch=1 schedule.seconds=0.5 "
        "schedule.steps=4 workers=0",
        "schedule.seed=1",
        "sisdr",
    ),
    "joint": (
        "train dict=joint atoms=4 noise_atoms=2 updates=1 minutes=0.02 schedule.steps=4 "
        "start.wind.simulated_minutes=0.04 start.contact_noise.simulated_minutes=0.04 "
        "schedule.batch=1 schedule.seconds=0.5 schedule.pricing_rate=0.01",
        "seed=1",
        "sisdr",
    ),
    "combiner": ("train-combiner transfer_steps=1 steps=3 batch=2 seconds=1", "seed=1", "sisdr"),
    "judge": ("train-roles scenes=2 steps=4", "seed=1", "accuracy"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:__array__ implementation")
@pytest.mark.parametrize(
    "name",
    [
        each if each == "network" else pytest.param(each, marks=pytest.mark.slow)
        for each in TRAININGS
    ],
)
def test_each_training_validates_resumes_and_keeps_its_result(name, cli, tmp_path, monkeypatch):
    command, other_seed, score = TRAININGS[name]
    write(tmp_path / "held.wav", calm(1))
    arguments = *command.split(), "checkpoint_every=2", "validation=held.wav", "validate_every=3"
    result = cli(*arguments, "output=whole")
    assert (result.status, result.err) == (0, "")
    rows = log(f"whole/{name}_log.csv")
    assert [(row["step"], bool(row[score])) for row in rows] == [("2", 0), ("3", 1), ("4", 1)]
    assert Path(f"whole/{name}_learning.png").read_bytes().startswith(b"\x89PNG")

    interrupt_after(monkeypatch, 1)
    assert cli(*arguments, "output=cut").status == 130
    cli(*arguments, other_seed, "output=cut").assert_refused("seed=0, not 1")
    assert "Starting at step 2. To resume, add output=cut" in cli(*arguments, "output=cut").out
    model = tmp_path / "cut" / f"{name}.safetensors"
    torch.testing.assert_close(read_tensors(model)[0], read_tensors(Path("whole", model.name))[0])

    written = model.stat().st_mtime_ns
    assert "finished already" in cli(*arguments, "output=cut").out
    cli(*arguments, other_seed, "output=cut").assert_refused("choose another output")
    assert model.stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_released_combiner_is_recognised_by_its_settings(cli, tmp_path):
    released = Path(__file__).parents[1] / "release" / "0.3.0" / "combiner.safetensors"
    (tmp_path / released.name).write_bytes(released.read_bytes())
    arguments = "train-combiner", "transfer_steps=1", "steps=1", "output=."
    assert "finished already" in cli(*arguments, "batch=1").out
    cli(*arguments).assert_refused("batch=1, not 4")


class Points(NamedTuple):
    inputs: torch.Tensor
    targets: torch.Tensor


def line_fitter(steps, size=5, room=math.inf, average=False):
    """Return a trainer that fits y = 3 x, and runs out of memory beyond `room` points."""
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(model.weight)
    inputs = torch.linspace(0.5, 1.5, size)[:, None]

    def loss(batch, step):
        if len(batch.inputs) > room:
            raise torch.OutOfMemoryError("out of memory")
        return {"error": (model(batch.inputs) - batch.targets).square().mean()}

    optimisation = Optimisation([torch.optim.SGD(model.parameters(), 0.3)], steps, size, 100)
    batches = repeat(Points(inputs, 3 * inputs))
    return Trainer(
        model, lambda _: batches, loss, optimisation, WeightAverage(model) if average else None
    )


@pytest.mark.parametrize("average", [False, True])
def test_it_minimises_any_loss(average, tmp_path):
    trainer = line_fitter(30, average=average)
    rows = trainer.fit(Checkpoint(tmp_path, "line", {}), checkpoint_every=20)
    assert [row["step"] for row in rows] == [20, 30]
    assert trainer.result.weight.item() == pytest.approx(3, abs=1e-3)
    assert (trainer.result is trainer.model) != average


@given(size=st.integers(1, 9), room=st.integers(1, 9))
def test_a_batch_in_parts_gives_the_same_steps(size, room):
    whole, parts = (list(line_fitter(3, size, each).steps()) for each in (math.inf, room))
    torch.testing.assert_close(parts, whole, rtol=1e-4, atol=1e-6)


def test_a_gradient_that_is_not_finite_changes_no_weight():
    trainer = line_fitter(3, size=1)
    trainer.update(Points(torch.ones(1, 1), torch.full((1, 1), math.nan)))
    assert (trainer.step, trainer.model.weight.item()) == (1, 0)


@given(steps=st.integers(1, 3000))
def test_the_rate_is_never_zero_or_over_its_peak(steps):
    shares = [warm_up_hold_decay(step, steps) for step in range(steps)]
    assert 0 < min(shares) <= max(shares) <= 1
    assert steps < 100 or (max(shares) == 1 and max(shares[0], shares[-1]) < 0.1)


def test_tensorboard_has_each_step_once_after_a_resume(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    checkpoint = Checkpoint(tmp_path, "line", {})

    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        line_fitter(5).fit(checkpoint, 2, stop, validate_every=3)
    line_fitter(5).fit(checkpoint, 2, lambda model: {"slope": model.weight.item()}, 3)
    charts = events.EventAccumulator(str(tmp_path / "line_tensorboard")).Reload()
    expected = [losses["error"] for losses in line_fitter(5).steps()]
    assert [each.value for each in charts.Scalars("train/error")] == pytest.approx(expected)
    assert [each.step for each in charts.Scalars("validation/slope")] == [3, 5]


def test_without_tensorboard_nothing_is_written_for_it(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with caplog.at_level(logging.INFO):
        line_fitter(1).fit(Checkpoint(tmp_path, "line", {}), 1)
    assert [path.name for path in tmp_path.iterdir()] == ["line.checkpoint"]
    assert "step 1, error 10.125" in caplog.messages


def test_a_broken_tensorboard_costs_one_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda *_: object())
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.warns(WindFuseWarning, match="without TensorBoard"):
        assert line_fitter(1).fit(Checkpoint(tmp_path, "line", {}), 1)
