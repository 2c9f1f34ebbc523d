"""Signals and measures that the tests share."""

from functools import cache
from pathlib import Path

import pytest
import soundfile
import torch

from windfuse_torch import WindFuse
from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clips
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.fusion.alternation import alternate, components
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.methods.settings import ignored_settings
from windfuse_torch.metrics.scores import METRICS
from windfuse_torch.simulation import simulate_contact
from windfuse_torch.simulation.shaping import remove_rumble
from windfuse_torch.sparse.solvers.table import solver_named

ROOT = Path(__file__).parents[1]
RECORDINGS = ROOT.parent / "shared" / "data"
needs_recordings = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="no real recordings")
RATE = 16_000
WIND_ONLY = ROOT / "tests/release/0.1.0/model"  # Its small network was trained on wind alone.
# A build without CUDA cannot even fake it. Any device but the CPU shows a tensor that strays.
FAKE_GPU = "cuda" if torch.backends.cuda.is_built() else "meta"


@cache
def calm(seconds=4.0, sensor=0):
    """Return a clean (2, time) pair of synthetic speech."""
    speech = torch.cat(load_clips(SAMPLE_SPEECH, [0]), dim=-1)[0].tile(int(seconds // 17) + 1)
    speech = remove_rumble(0.3 * speech[: round(seconds * RATE)])
    return torch.stack([speech, simulate_contact(speech, sensor, snr=25)])


@cache
def windy(seconds=4.0, snr=0):
    return add_wind(calm(seconds), None, snr, [1])


def shrunk(method, atoms=120, **options):
    """Return a model with few atoms, for properties that do not depend on quality.

    Settings that the method ignores are left out, so that one set serves every method.
    """
    ignored = ignored_settings(method, options)
    used = {name: value for name, value in options.items() if name not in ignored}
    model = WindFuse.from_pretrained(method=method, **used)
    for pairs in model.dictionaries.parameters():
        pairs.data = pairs.data[:, :atoms].contiguous()
    return model


def fuse(spectra, atoms, rtf, settings, channels=(0, 1), kind=None):
    """Run Algorithm 3 on prepared atoms, and return the `Estimate`."""
    kind = kind or solver_named(settings.solver)
    given = settings.eta, settings.lam, kind, settings.rtf_updates, settings.steps_per_update
    found = alternate(spectra, atoms, rtf[:, None], channels, *given)
    return components(found.spectra, channels, found.rtf[:, 0])


def snr_db(reference, estimate):
    error = (reference - estimate).abs().square().sum()
    return float(10 * (reference.abs().square().sum() / error).log10())


def pesq(clean, estimate):
    return METRICS["pesq"](clean.double().numpy(), estimate.double().numpy())


def stream_through(stream, channels, sizes):
    parts = [stream.process(*chunk) for chunk in channels.split(sizes, dim=-1)]
    return torch.cat([*parts, stream.flush()], dim=-1)


def write(path, audio, rate=RATE, **encoding):
    """Write 16 kHz (channels, time) audio at `rate`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, resample(audio, RATE, rate).numpy().T, rate, **encoding)
    return path


def read(path):
    """Return a mono file at 16 kHz."""
    audio, rate = soundfile.read(path, dtype="float32")
    return resample(torch.from_numpy(audio), rate, RATE)


def complex_noise(*shape, seed=0, dtype=torch.complex64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def unit_atoms(bins, atoms, seed=0, dtype=torch.complex64):
    matrix = complex_noise(bins, atoms, seed=seed, dtype=dtype)
    return matrix / matrix.norm(dim=0)


def untrained_network(channels, hidden, lookahead, backward=0):
    """Return a network in which every weight matters, even those that start as zeros."""
    network = LearnedFilter(channels, hidden, lookahead, backward).requires_grad_(False)
    for weight in network.parameters():
        weight += 0.04 * torch.randn_like(weight)
    return network
