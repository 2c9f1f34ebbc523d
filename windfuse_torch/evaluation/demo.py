"""The demo: synthetic speech, a simulated sensor and simulated wind."""

from pathlib import Path

import torch

from windfuse_torch.audio.loading import load_clips
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.evaluation.metrics import Scores, score
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH, add_wind
from windfuse_torch.files import check_writable
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.model import WindFuse
from windfuse_torch.reporting.figures import save_figure, spectrogram_figure
from windfuse_torch.reporting.overview import Overview
from windfuse_torch.simulation import simulate_contact
from windfuse_torch.simulation.shaping import remove_rumble

SNR = -5
FILES = ("clean.wav", "noisy.wav", "noisy_two_channel.wav", "enhanced.wav", "spectrogram.png")


@torch.no_grad()
def run_demo(
    model: WindFuse, device: torch.device, folder: Path, overwrite: bool
) -> tuple[Scores, Scores]:
    """Write FILES into `folder`, and return the scores before and after."""
    *sounds, picture = (folder / name for name in FILES)
    for path in (*sounds, picture):
        check_writable(path, overwrite)
    clean = remove_rumble(torch.cat(load_clips(SAMPLE_SPEECH, [0])[:2], dim=-1)[0])
    noisy = add_wind(torch.stack([clean, simulate_contact(clean, 0, snr=25)]), None, SNR, [0])
    gain = 0.8 / noisy.abs().max()
    clean, noisy = gain * clean, gain * noisy
    enhanced = model.to(device)(*noisy.to(device)).cpu()
    for path, audio in zip(sounds, (clean, noisy[0], noisy, enhanced), strict=True):
        write_audio(path, [audio], SAMPLE_RATE, overwrite=overwrite, channels=audio.ndim)
    panels = {
        f"before: synthetic speech, simulated wind at {SNR} dB": noisy[0],
        "simulated contact sensor": noisy[1],
        f"after: {model.method}": enhanced,
    }
    overviews = {title: Overview(SAMPLE_RATE) for title in panels}
    for title, audio in panels.items():
        overviews[title].add(audio)
    save_figure(spectrogram_figure(overviews), picture, overwrite)
    return score(clean, noisy[0]), score(clean, enhanced)
