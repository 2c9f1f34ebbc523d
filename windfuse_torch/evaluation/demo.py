"""The demo: synthetic speech, a simulated sensor and simulated wind."""

from pathlib import Path

import numpy as np
import torch

from windfuse_torch.audio.writing import write_audio
from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clips
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.evaluation.mixtures.disturbances import as_heard
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.files import check_writable
from windfuse_torch.metrics.opinion import MOS_NOTE, metrics_with_mos
from windfuse_torch.metrics.scores import comparison, score
from windfuse_torch.model import WindFuse
from windfuse_torch.reporting.figures import save_figure, spectrogram_figure
from windfuse_torch.reporting.overview import Overview
from windfuse_torch.reporting.page import PAGE_FILE, Example, write_page
from windfuse_torch.reporting.tables import format_table
from windfuse_torch.simulation import simulate_contact
from windfuse_torch.simulation.shaping import remove_rumble

SNR = -5
TALKER_SNR = 3
_PEAK = 0.8  # Of the noisy files.
FILES = (
    "clean.wav",
    "noisy.wav",
    "noisy_two_channel.wav",
    "enhanced.wav",
    "spectrogram.png",
    PAGE_FILE,
)


@torch.no_grad()
def run_demo(
    model: WindFuse, device: torch.device, folder: Path, overwrite: bool, talker: bool
) -> str:
    """Write FILES into `folder`, and return what was done and how it scored."""
    *sounds, picture, page = (folder / name for name in FILES)
    for path in (*sounds, picture, page):
        check_writable(path, overwrite)
    clips = load_clips(SAMPLE_SPEECH, [0])
    clean = remove_rumble(torch.cat(clips[:2], dim=-1)[0])
    pair = torch.stack([clean, simulate_contact(clean, 0, snr=25)])
    noisy = add_wind(pair, None, SNR, [0])
    scene = f"simulated wind at {SNR} dB"
    if talker:
        voice = clips[2][:, torch.arange(len(clean)) % clips[2].shape[-1]]
        noisy += as_heard(np.random.default_rng(0), voice, pair, TALKER_SNR, (20, 20))
        scene += f", a second talker at {TALKER_SNR} dB"
    gain = _PEAK / noisy.abs().max()
    clean, noisy = gain * clean, gain * noisy
    enhanced = model.to(device)(*noisy.to(device)).cpu()
    for path, audio in zip(sounds, (clean, noisy[0], noisy, enhanced), strict=True):
        write_audio(path, [audio], SAMPLE_RATE, overwrite=overwrite, channels=audio.ndim)
    panels = {
        f"before: synthetic speech, {scene}": noisy[0],
        "simulated contact sensor": noisy[1],
        f"after: {model.method}": enhanced,
    }
    overviews = {title: Overview(SAMPLE_RATE) for title in panels}
    for title, audio in panels.items():
        overviews[title].add(audio)
    save_figure(spectrogram_figure(overviews), picture, overwrite)
    metrics = metrics_with_mos(device)
    before, after = (score(clean, each, metrics) for each in (noisy[0], enhanced))
    table = comparison(before.values, after.values)
    summary = f"Synthetic speech, simulated sensor, {scene}; method {model.method}"
    notes = list((before.failures | after.failures).values())
    if "mos" in after.values.keys() - after.failures.keys():
        notes.append(MOS_NOTE)
    example = Example("The built-in sample", scene, torch.stack([noisy[0], enhanced, clean]))
    figures = {"Spectrograms of both channels and of the result": picture}
    write_page(page, "Demo", {"Scores": table}, [summary, *notes], figures, [example])
    return "\n".join([summary, format_table(table), *notes])
