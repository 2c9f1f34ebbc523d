import csv

import pytest
import torch

from support import calm, windy
from windfuse_torch import WindFuse
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.fusion.wiener import DEFAULT_CUES
from windfuse_torch.nn import SpeechLoss
from windfuse_torch.storage import DICTIONARIES, load_parts, read_parts
from windfuse_torch.training.dictionaries.unrolled import (
    Batch,
    TunedModel,
    TuningSchedule,
    joint_trainer,
)

pytestmark = pytest.mark.slow
TINY = (
    *("dict=joint", "atoms=16", "noise_atoms=4", "updates=2", "checkpoint_every=2"),
    *("wide_atoms=2", "schedule.pricing_rate=0.01", "loss.residual=0.05"),
    *("start.wind.simulated_minutes=0.05", "start.contact_noise.simulated_minutes=0.05"),
    *("schedule.steps=4", "schedule.batch=1", "schedule.seconds=1"),
)


def test_it_writes_a_model_with_a_log_and_figures(cli, tmp_path):
    assert cli("train", *TINY, "output=whole").status == 0
    for name in ("joint_atoms.png", "joint_learning.png"):
        assert (tmp_path / "whole" / name).read_bytes().startswith(b"\x89PNG")
    with open("whole/joint_log.csv", encoding="utf-8-sig") as file:
        assert [row["step"] for row in csv.DictReader(file)] == ["2", "4"]
    assert WindFuse.from_pretrained("whole")(*windy(1)).isfinite().all()

    whole = read_parts(tmp_path / "whole" / "joint.safetensors")
    spans = whole.dictionaries["speech"].any(-1).sum(0)
    assert spans[:16].max() < 200 < spans[16:].min()
    assert whole.cues["severity"] != pytest.approx(DEFAULT_CUES["severity"])
    assert [whole.dictionaries[name].shape[1] for name in DICTIONARIES] == [18, 4, 4]
    assert not whole.dictionaries["wind"][60:].any()


def test_another_frame_length_is_trained_and_used(cli, tmp_path):
    assert cli("train", *TINY, "schedule.steps=2", "frame=160", "output=run").status == 0
    atoms = read_parts(tmp_path / "run" / "joint.safetensors").dictionaries
    assert [len(each) for each in atoms.values()] == [81] * 3
    assert WindFuse.from_pretrained("run")(*windy(1)).isfinite().all()


def test_steps_lower_both_losses_and_move_every_weight():
    start = load_parts(None, DICTIONARIES)[0]
    start.dictionaries = {name: pairs[:, :24] for name, pairs in start.dictionaries.items()}
    model = TunedModel(start, FusionSettings(solver="split", steps=2, rtf_updates=2))
    before = [weight.detach().clone() for weight in model.parameters()]
    loss = SpeechLoss(lost_speech=1, disturbance=1, envelope=1, colour=0, pauses=0, snr=0.3)
    trainer = joint_trainer(model, None, TuningSchedule(12, 1, 1, 0.03, 0.05, 0.05, 0.01), loss)
    noisy, clean = (each[None] / calm(1)[0].std() for each in (windy(1), calm(1)[0]))
    losses = [trainer.update(Batch(noisy, clean)) for _ in range(12)]
    assert all(losses[10][key] < 0.97 * losses[0][key] for key in losses[0])
    assert not any(map(torch.equal, before, model.parameters()))


def test_a_tuned_model_is_taken_up_unchanged():
    start = load_parts("tuned", DICTIONARIES)[0]
    taken = TunedModel(start, start.settings).parts()
    torch.testing.assert_close(taken.dictionaries, start.dictionaries, atol=2e-3, rtol=5e-3)
    assert taken.settings.eta == pytest.approx(start.settings.eta, rel=1e-4)
    assert torch.equal(taken.pricing, start.pricing)


@pytest.mark.parametrize(
    ("setting", "phrase"),
    [
        ("unroll.steps=0", "unroll.steps"),
        ("start.wind.bandwidth=10", "bandwidth"),
        ("start.wind.bandwidth=wide", "bandwidth"),
        ("+start.wind.colour=1", "colour"),
        ("init=small", "no dictionary"),
        ("wind=missing", "missing"),
        ("init=tuned frame=256", "has frame=512, not 256"),
        ("noise_atom=3", "noise_atoms"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(cli, tmp_path, setting, phrase):
    cli("train", "dict=joint", *setting.split()).assert_refused(phrase)
    assert not list(tmp_path.iterdir())
