import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from runs import interrupt_after, log

from support import calm, complex_noise, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.functional import stft
from windfuse_torch.training.loss import LossWeights, SpeechLoss, with_residual
from windfuse_torch.training.network.adaptation import split_pairs

TINY_NETWORK = "network.channels=4", "network.hidden=8", "schedule.batch=2", "schedule.seconds=1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "atom=5"], "did you mean 'atoms'"),
        (["train", "dict=speach"], "speach"),
        (["train", "lambda=-1"], "lambda"),
        (["train", "data=."], "no audio files"),
        (["train-network", "schedule.steps=0"], "steps"),
        (["train-network", "noise=."], "no audio files"),
        (["train-network", "teacher=nobody"], "nobody: no such model"),
    ],
)
def test_bad_settings_stop_before_any_work(arguments, cause, cli, tmp_path):
    cli(*arguments).assert_refused(cause)
    assert not list(tmp_path.iterdir())


def test_network_training_resumes_exactly(cli, monkeypatch):
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=4", "checkpoint_every=2"
    assert cli(*arguments, "workers=0", "output=whole").status == 0
    interrupt_after(monkeypatch, 1)
    assert cli(*arguments, "workers=0", "output=run").status == 130
    assert "Starting at step 2" in cli(*arguments, "workers=1", "output=run").out
    whole, resumed = (WindFuse.from_pretrained(name).state_dict() for name in ("whole", "run"))
    torch.testing.assert_close(resumed, whole, atol=2e-4, rtol=0)


def test_the_result_keeps_its_share_of_the_starting_weights(cli):
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=1", "workers=0", "init=small"
    cli(*arguments, "output=trained")
    cli(*arguments, "init_share=0.25", "output=mixed")
    start, trained, mixed = (
        WindFuse.from_pretrained(name).learned.network.position
        for name in ("small", "trained", "mixed")
    )
    assert not torch.allclose(mixed, trained)
    torch.testing.assert_close(mixed, 0.25 * start + 0.75 * trained)


def test_network_training_learns(cli, tmp_path):
    write(tmp_path / "held.wav", calm())
    cli(
        "train-network",
        *TINY_NETWORK,
        *("schedule.steps=60", "schedule.learning_rate=0.02"),
        *("validation=held.wav", "validate_every=60", "workers=0", "output=run"),
    )
    assert float(log("run/network_log.csv")[-1]["sisdr"]) > 2  # Untouched input has 0 dB.


def test_excluded_files_are_not_read(cli, tmp_path):
    write(tmp_path / "noise" / "bus.wav", windy(1))
    (tmp_path / "noise" / "tram_1.wav").write_text("not sound")
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=1", "workers=0", "noise=noise"
    assert cli(*arguments, "exclude=[tram_*]", "output=run").status == 0
    cli(*arguments, "exclude=[*.wav]", "output=none").assert_refused("exclude leaves no file")


def test_the_loss_ranks_estimates():
    loss, scale = SpeechLoss(LossWeights(1, 0.1, 0.5, 0.02)), calm()[0].std()
    estimates = calm()[0], windy(snr=20)[0], windy(snr=0)[0]
    losses = [loss(stft(x[None] / scale).mT, stft(calm()[:1] / scale).mT) for x in estimates]
    assert 0 <= losses[0] < 0.2 < losses[1] < losses[2]


def test_the_colour_term_sees_a_thin_voice_that_the_others_forgive():
    clean = stft(calm()[:1] / calm()[0].std()).mT
    thin = clean * (torch.arange(257) / 24).clamp(0.2, 1)
    without, counted = (SpeechLoss(LossWeights(1, 1, 1, 0, colour=each)) for each in (0, 1))
    rises = [counted(x, clean) ** 2 - without(x, clean) ** 2 for x in (clean, thin)]
    assert rises[1] > 2 * rises[0] > 0


@given(level=st.floats(0.001, 30), size=st.floats(0, 0.03))
def test_the_residual_stays_under_the_speech_and_the_noise(level, size):
    clean, noise = complex_noise(2, 20, 257), level * complex_noise(2, 20, 257, seed=1)
    clean[1] = 0
    residual = with_residual(clean, clean + noise, size) - clean
    expected = min(size * clean[0].norm(), 0.1 * noise[0].norm()).item()
    assert residual[0].norm().item() == pytest.approx(expected, rel=0.02, abs=1e-4)
    assert not residual[1].any()


def test_adaptation_holds_out_speech_it_never_trains_on():
    pair = calm(60) + 1e-4 * torch.randn(2, 960_000)
    training, held_out = split_pairs([pair])
    assert (len(training), len(held_out)) == (8, 2)
    assert not any(torch.equal(one, other) for one in training for other in held_out)


def test_adapt_reports_and_writes_a_model(cli, tmp_path):
    source = write(tmp_path / "calm.wav", calm(17))
    noise = write(tmp_path / "noise.wav", torch.randn(1, 9000) / 9)
    result = cli("adapt", source, "--noise", noise, "--steps=2", "-o", "mine.safetensors")
    assert "6 s held out" in result.out
    assert "PESQ" in result.out
    mine, shipped = (WindFuse.from_pretrained(p).state_dict() for p in ("mine.safetensors", None))
    assert 0 < max((mine[key] - shipped[key]).abs().max() for key in shipped) < 0.02
    cli("adapt", write(source, calm(4))).assert_refused("15 s of speech or more")
