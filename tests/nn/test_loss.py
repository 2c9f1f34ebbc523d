import copy
import inspect
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import calm, complex_noise, windy
from windfuse_torch import WindFuseError
from windfuse_torch.functional import istft, stft
from windfuse_torch.nn import SpeechLoss
from windfuse_torch.nn.loss import with_residual

LOSS = SpeechLoss()
CLEAN, NOISY = calm(1)[0], windy(1)[0]
NO_TERMS = dict.fromkeys(inspect.signature(SpeechLoss).parameters, 0)


def test_it_ranks_estimates():
    losses = [LOSS(each, CLEAN) for each in (CLEAN, windy(1, 20)[0], NOISY)]
    assert 0 < losses[0] < losses[1] < losses[2]
    assert LOSS(CLEAN, CLEAN) < LOSS(0.5 * CLEAN, CLEAN) < LOSS(0 * CLEAN, CLEAN)


def test_the_first_term_is_the_printed_formula():
    estimate, target = (
        stft(each.double() / CLEAN.square().mean().sqrt()) for each in (NOISY, CLEAN)
    )
    ours, theirs = (
        torch.polar((z.abs() ** 2 + 1e-6) ** 0.15, z.angle()) for z in (estimate, target)
    )
    error = 0.7 * (theirs.abs() - ours.abs()) ** 2 + 0.3 * (theirs - ours).abs() ** 2
    found = SpeechLoss(**NO_TERMS)(NOISY.double(), CLEAN.double())
    assert found.item() == pytest.approx(math.sqrt(0.02 + error.mean()), rel=0.01)


@pytest.mark.parametrize("name", sorted(NO_TERMS.keys() - {"recogniser"}))
def test_each_weight_takes_effect(name):
    clean = torch.cat([CLEAN, torch.zeros(8000)])
    noisy = clean + 0.1 * clean.std() * torch.randn_like(clean)
    without, weighted = (SpeechLoss(**NO_TERMS | {name: each}) for each in (0, 1))
    assert abs(weighted(0.9 * noisy, clean, noisy) - without(0.9 * noisy, clean, noisy)) > 1e-4


def test_the_colour_term_sees_a_thin_voice_that_the_others_forgive():
    clean = calm()[0]
    thin = istft(stft(clean) * (torch.arange(257) / 24).clamp(0.2, 1)[:, None], len(clean))
    without, counted = (SpeechLoss(colour=each) for each in (0, 1))
    rises = [counted(each, clean) ** 2 - without(each, clean) ** 2 for each in (clean, thin)]
    assert rises[1] > 2 * rises[0] > 0


@given(decibels=st.tuples(st.floats(-100, 100), st.floats(-100, 100)))
def test_the_level_of_no_item_matters(decibels):
    gains = 10 ** (torch.tensor(decibels)[:, None] / 20)
    estimate, clean = torch.stack([NOISY, 0.1 * NOISY]), torch.stack([CLEAN, 0 * CLEAN])
    signals = estimate, clean, NOISY.expand(2, -1)
    scaled = LOSS(*(gains * each for each in signals))
    assert scaled.item() == pytest.approx(LOSS(*signals).item(), rel=1e-3)


@given(lengths=st.lists(st.integers(0, 16_000), min_size=1, max_size=3).filter(any))
def test_each_item_of_a_padded_batch_counts_as_it_would_alone(lengths):
    padding = torch.arange(16_000) >= torch.tensor(lengths)[:, None]
    estimate = NOISY.masked_fill(padding, math.nan).requires_grad_()
    found = LOSS(estimate, CLEAN.masked_fill(padding, 9), lengths=torch.tensor(lengths))
    alone = [LOSS(NOISY[:each], CLEAN[:each]) for each in lengths if each]
    torch.testing.assert_close(found, torch.stack(alone).mean(), rtol=1e-4, atol=0)
    (gradient,) = torch.autograd.grad(found, estimate)
    assert gradient.isfinite().all()
    assert not gradient[padding].any()


@given(*[st.sampled_from([0, 1e-20, 1e-9, 1e-4, 1, 3e4])] * 2)
def test_silence_and_extremes_give_finite_gradients(estimate_gain, clean_gain):
    estimate = (estimate_gain * NOISY).requires_grad_()
    loss = LOSS(estimate, clean_gain * CLEAN)
    assert loss.isfinite()
    assert torch.autograd.grad(loss, estimate)[0].isfinite().all()


def test_the_gradient_agrees_with_finite_differences():
    estimate = windy(1, 10)[0].double().requires_grad_()
    direction = CLEAN.std() * torch.randn_like(estimate)
    loss = SpeechLoss(pauses=0)  # That term's fading takes no gradient.
    ahead, behind = (loss(estimate + step * direction, CLEAN.double()) for step in (1e-7, -1e-7))
    slope = torch.autograd.grad(loss(estimate, CLEAN.double()), estimate)[0] @ direction
    assert slope.item() == pytest.approx((ahead - behind).item() / 2e-7, rel=1e-3)


def test_it_follows_the_inputs_device_and_shape_and_ignores_autocast(device):
    estimate, clean = (each.to(device).expand(2, 3, -1) for each in (NOISY, CLEAN))
    with torch.autocast(device.type, torch.bfloat16):
        found = copy.deepcopy(LOSS)(estimate, clean)
    torch.testing.assert_close(found.cpu(), LOSS(NOISY, CLEAN), rtol=1e-4, atol=0)
    assert LOSS(estimate.half(), clean).dtype == torch.float32
    assert LOSS(estimate.to("meta"), clean.to("meta")).is_meta
    assert not LOSS.state_dict()
    assert "envelope=15" in repr(LOSS)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LOSS(NOISY[None], CLEAN), r"one shape, got estimate .*1, 16000.*clean .*16000"),
        (lambda: LOSS(NOISY.to("meta"), CLEAN), "one device, got estimate meta, clean cpu"),
        (lambda: LOSS(stft(NOISY), stft(CLEAN)), "real waveform.*complex64"),
        (lambda: LOSS(NOISY, CLEAN.numpy()), "clean must be a tensor, got ndarray"),
        (lambda: LOSS(NOISY[None], CLEAN[None], lengths=[16_001]), "got 16001"),
        (lambda: LOSS(NOISY[None], CLEAN[None], lengths=[0]), "all 0"),
        (lambda: SpeechLoss(snr=-1), "snr must be"),
        (lambda: SpeechLoss(residual=0.01)(NOISY, CLEAN), "needs noisy"),
    ],
)
def test_bad_input_gets_one_line(call, cause):
    with pytest.raises(WindFuseError, match=cause):
        call()


@given(level=st.floats(0.001, 30), size=st.floats(0, 0.03))
def test_the_residual_stays_under_the_speech_and_the_noise(level, size):
    clean, noise = complex_noise(2, 20, 257), level * complex_noise(2, 20, 257, seed=1)
    clean[1] = 0
    residual = with_residual(clean, clean + noise, size) - clean
    least, most = (
        min(share * clean[0].norm(), 0.04 * noise[0].norm()) for share in (size / 2, size)
    )
    assert 0.98 * least - 1e-4 <= residual[0].norm() <= 1.02 * most + 1e-4
    assert not residual[1].any()


@pytest.mark.parametrize(("level", "share", "treble"), [(0.15, 0.52, 0.11), (10, 1, 1)])
def test_the_residual_of_mild_noise_is_fainter_and_has_less_treble(level, share, treble):
    clean, noise = complex_noise(1, 400, 257), level * complex_noise(1, 400, 257, seed=1)
    residual = with_residual(clean, clean + noise, 0.007) - clean
    powers = residual.abs().square()
    assert float(residual.norm() / clean.norm()) == pytest.approx(0.007 * share, rel=0.02)
    ratio = powers[..., 156:172].mean() / powers[..., 4:12].mean()  # At 5 kHz and 250 Hz.
    assert float(ratio) == pytest.approx(treble, rel=0.15)


@pytest.mark.slow
def test_the_recogniser_has_the_features_of_whispers_own_encoder(monkeypatch):
    transformers = pytest.importorskip("transformers")
    sizes = {"encoder_layers": 4, "encoder_attention_heads": 2, "encoder_ffn_dim": 8}
    sizes |= {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 8}
    config = transformers.WhisperConfig(
        d_model=8, max_source_positions=49, attn_implementation="eager", **sizes
    )
    whisper = transformers.WhisperModel(config).eval()
    monkeypatch.setattr(
        transformers.WhisperModel, "from_pretrained", lambda *_, **__: copy.deepcopy(whisper)
    )
    loss = SpeechLoss(recogniser=10)
    mels = loss.recogniser._log_mels(NOISY[None])
    states = whisper.encoder(mels, output_hidden_states=True).hidden_states
    torch.testing.assert_close(loss.recogniser(NOISY[None]), torch.stack(states[2:4], dim=1))
    estimate = NOISY.clone().requires_grad_()
    added = loss(estimate, CLEAN) ** 2 - LOSS(estimate, CLEAN) ** 2
    assert added > 0.01
    assert torch.autograd.grad(added, estimate)[0].isfinite().all()
    assert loss(NOISY[:100], 0 * CLEAN[:100]).isfinite()
