"""`Scenes`, the dataset that our trainings and users' own draw from."""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from windfuse_torch.audio.finding import Source
from windfuse_torch.data.loading import SAMPLE_SPEECH
from windfuse_torch.data.sources import Reader, Recordings, is_paths
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, warn_of_ignored
from windfuse_torch.learned.network import KEEP
from windfuse_torch.modes import making_on_cpu
from windfuse_torch.simulation.scenes import SceneMaker

SHORTEST_SECONDS = 0.5
LONGEST_SECONDS = 60
PAIR_SHARE = 0.08
_FARTHEST_SNR = 60


class Scenes(Dataset[tuple[Tensor, Tensor]]):
    """Simulated noisy recordings from a microphone and a contact sensor, with their targets.

    An item is `(noisy, clean)`: float32 at 16 kHz, with the shapes (2, time) and (time,). Channel
    0 is the microphone, and channel 1 the sensor, which is all zeros if a scene has none.
    Speech has an RMS of about 1, and some scenes have no speech. An item depends on the sources,
    the seed and its index alone.

    Each source is a folder, a file, a glob, a list file, Parquet shards, a list of those, or a
    list of tensors at 16 kHz. Simulated wind, noise and sensors are used beside the recordings.

    >>> noisy, clean = Scenes(seconds=1.0)[7]
    >>> noisy.shape, clean.shape
    (torch.Size([2, 16000]), torch.Size([16000]))

    Args:
        speech: clean speech; without it the voices of `pairs`, or else the built-in sample
        wind: recorded wind, on the microphone alone or with the sensor as channel 1
        noise: other noise, likewise
        pairs: calm speech, with a real sensor as channel 1
        seconds: the length of a scene, from 0.5 to 60
        seed: another seed gives other scenes
        length: the number of scenes
        keep: what `clean` holds: all "voices", the "wearer" alone, or the "background" too. None
            takes one of the first two for each scene, as for our networks, which are told which
        sensor_share: how often a scene has a sensor, which then works throughout. None is our
            networks' mix, in which nearly half are absent or dead
        snr: the lowest and the highest SNR at the microphone, in dB. By default it spans -21 to
            30 dB, and some scenes are calm, or have no speech
        pair_share: how often the wearer comes from `pairs` and not from `speech`; 0.08 by default
        rooms: impulse responses, for some of the voices
        contact: the sensor's files for `pairs`, where each sensor has a folder
        wind_contact: the same for `wind`
        noise_contact: the same for `noise`
        noise_channels: the microphone and any sensor in `wind` and `noise`; [0] for stereo files
        columns: the audio columns of any Parquet shards: acoustic, then contact
        exclude: glob patterns of files to leave out
    """

    def __init__(
        self,
        speech: Recordings | None = None,
        wind: Recordings | None = None,
        noise: Recordings | None = None,
        pairs: Recordings | None = None,
        *,
        seconds: float = 3.0,
        seed: int = 0,
        length: int = 10_000,
        keep: str | None = "voices",
        sensor_share: float | None = 1.0,
        snr: tuple[float, float] | None = None,
        pair_share: float | None = None,
        rooms: Recordings | None = None,
        contact: Source | None = None,
        wind_contact: Source | None = None,
        noise_contact: Source | None = None,
        noise_channels: Sequence[int] | None = None,
        columns: Sequence[str] | None = None,
        exclude: Sequence[str] = (),
    ) -> None:
        _check_number("seconds", seconds, Real, SHORTEST_SECONDS, LONGEST_SECONDS)
        _check_number("seed", seed, Integral, 0)
        _check_number("length", length, Integral, 1)
        if keep is not None and keep not in KEEP:
            raise WindFuseError(f"keep must be one of {', '.join(KEEP)}, got {keep!r}")
        if sensor_share is not None:
            _check_number("sensor_share", sensor_share, Real, 0, 1)
            if sensor_share < 1 and keep in ("wearer", None):
                raise WindFuseError(
                    f"keep={keep!r} needs a sensor to tell the wearer, got {sensor_share=}"
                )
        if pair_share is not None:
            _check_number("pair_share", pair_share, Real, 0, 1)
            if speech is None or pairs is None:
                warn_of_ignored(["pair_share has no effect without both speech and pairs"])
        snr_range = None if snr is None else _checked_snr(snr)
        check_noise_channels(noise_channels)
        check_partner("contact", contact, "pairs", pairs)
        check_partner("wind_contact", wind_contact, "wind", wind)
        check_partner("noise_contact", noise_contact, "noise", noise)
        self.seconds = seconds
        self.seed = seed
        self.length = length
        self.keep = keep
        reader = Reader([exclude] if isinstance(exclude, str) else exclude, columns)
        with making_on_cpu():
            self.maker = SceneMaker(
                speech=reader.mono(SAMPLE_SPEECH if speech is None and pairs is None else speech),
                wind=reader.noise(wind, wind_contact, noise_channels),
                pairs=reader.pairs(pairs, contact),
                pair_share=PAIR_SHARE if pair_share is None else pair_share,
                noise=reader.noise(noise, noise_contact, noise_channels),
                rooms=reader.mono(rooms),
                keep=keep,
                sensor_share=sensor_share,
                snr=snr_range,
            )

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        index = operator.index(index)
        if not -self.length <= index < self.length:
            raise IndexError(f"there are {self.length} scenes, got the index {index}")
        rng = self.generator(index % self.length)
        with making_on_cpu(), _one_thread():
            scene = self.maker.draw(rng, round(self.seconds * SAMPLE_RATE))
        return scene.noisy.float(), scene.clean.float()

    def __repr__(self) -> str:
        settings = ("seconds", "seed", "length", "keep")
        return f"Scenes({', '.join(f'{name}={getattr(self, name)!r}' for name in settings)})"

    def generator(self, *key: int) -> Generator:
        """Return the random numbers of one scene, which depend on the seed and on `key` alone."""
        return np.random.default_rng([self.seed, *key])


def check_noise_channels(channels: object) -> None:
    """Refuse anything but None, or one or two different channel numbers."""
    if channels is None:
        return
    listed = list(channels) if isinstance(channels, Sequence) else []
    numbers = {each for each in listed if isinstance(each, Integral) and int(each) >= 0}
    if not 1 <= len(numbers) == len(listed) <= 2:
        raise WindFuseError(
            f"noise_channels must list the acoustic and any contact channel, got {channels!r}"
        )


def check_partner(name: str, contact: object, partner_name: str, partner: object) -> None:
    """Refuse a sensor's files that have no microphone's files to be paired with."""
    if contact is not None and not is_paths(partner):
        raise WindFuseError(f"{name} needs {partner_name}, the microphone's files")


def _checked_snr(snr: Any) -> tuple[float, float]:
    if not (isinstance(snr, Sequence) and len(snr) == 2):
        raise WindFuseError(f"snr must be (lowest, highest) in dB, got {snr!r}")
    _check_number("the lowest snr", snr[0], Real, -_FARTHEST_SNR, _FARTHEST_SNR)
    _check_number("the highest snr", snr[1], Real, snr[0], _FARTHEST_SNR)
    return float(snr[0]), float(snr[1])


def _check_number(name: str, value: Any, kind: type, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, kind) and low <= cast(float, value) <= high
    ):
        noun = "whole number" if kind is Integral else "number"
        raise WindFuseError(f"{name} must be a {noun} from {low} to {high}, got {value!r}")


@contextmanager
def _one_thread() -> Iterator[None]:
    """Compute as a `DataLoader`'s worker does, because long sums round by the number of threads."""
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
