"""Recordings of several channels, and their enhancement as a file or as a pipe."""

from functools import cache
from pathlib import Path

import torch

from support import RATE, calm, windy
from windfuse_torch import WindFuse
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clips
from windfuse_torch.recordings.chain import run_stream
from windfuse_torch.recordings.enhancing import FileEnhancer
from windfuse_torch.recordings.piping import PipeEnhancer
from windfuse_torch.recordings.recording import open_recording
from windfuse_torch.recordings.roles.plan import Layout
from windfuse_torch.simulation.shaping import remove_rumble

TURN = 3 * RATE // 2


@cache
def small(**options):
    return WindFuse.from_pretrained("small", **options)


@cache
def talkers(count):
    """Return (count, time): different voices that take turns."""
    voices = [remove_rumble(clip[0, 4000 : 4000 + TURN]) for clip in load_clips(SAMPLE_SPEECH, [0])]
    return torch.block_diag(*(0.05 * voice / voice.std() for voice in voices[:count]))


def hissy(channel, level=1e-4):
    return channel + level * torch.randn_like(channel)


def second_microphone():
    """Return what a microphone beside that of `windy` hears: its voice, and other wind."""
    return 0.9 * (calm()[0].roll(2) + (windy()[0] - calm()[0]).roll(2 * RATE))


def in_memory(channels, **facts):
    samples = torch.stack(list(channels)).numpy()
    return AudioFile(
        Path("a"), RATE, len(samples), lambda: iter([samples]), "WAV", "FLOAT", **facts
    )


def roles_of(channels, layout=None, **facts):
    return open_recording(in_memory(channels, **facts), None, layout or Layout()).roles


def as_file(audio, layout, model=None):
    enhancer = FileEnhancer(model or small(), torch.device("cpu"), layout, progress=False)
    return torch.cat(list(enhancer.enhanced(open_recording(audio, None, layout))), -1)


def as_pipe(audio, layout, tell=lambda roles: None, model=None):
    blocks = next(audio.blocks()).split(RATE // 8, -1)
    return torch.cat(
        list(
            run_stream(
                PipeEnhancer(model or small(), audio, layout, tell, lambda text: None), blocks
            )
        ),
        -1,
    )


def levels(sound):
    """Return each turn's level in dB."""
    return 10 * sound.unflatten(-1, (-1, TURN)).square().mean(-1).log10()
