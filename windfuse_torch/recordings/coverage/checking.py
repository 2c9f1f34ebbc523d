"""Checks the finished output for lost speech, and warns with the channel and the times."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.dsp.spectral import stft
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.learned.dropout import initial_dropout, is_dead
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.recordings.coverage.detection import (
    FRAMES_PER_SECOND,
    STRETCH_FRAMES,
    Comparison,
    LoudestRetained,
    over_stretch,
    sustained,
)
from windfuse_torch.recordings.coverage.history import RecentSound, describe_spans, extend_spans
from windfuse_torch.recordings.roles.plan import Plan
from windfuse_torch.recordings.speech_estimates import SPEECH_BINS, spectrogram, voicing

# The promise: speech that lasts a second comes out within 6 dB.
_LEAST_SHARE = 10 ** (-6 / 10)
_SHORTEST_LOSS = 0.7  # Seconds. The faint ends of a second of speech go unnoticed.

# Times are in seconds.
_FILE_STEP = 15.0
_LIVE_STEP = 2.0
_CONTEXT = 0.5  # Heard on either side of a step.
_LONGEST_BREAK = 0.4  # Within one loss.
_LONGEST_PAUSE = 3.0  # Between losses that are told as one.

_USUAL_QUANTILE = 0.9
_SENSOR_RANGE = 12  # dB under its usual level, down to which a sensor counts as speaking.
_SENSOR_LOSS = 18  # dB
_FAINTEST_OUTPUT = 10 ** (-25 / 10)  # Of the input. A voice under that is the model's residue.
_EMPTY_OUTPUT = 10 ** (-15 / 10)  # Of the input's power, over a whole file without speech.

_WEAKER = "speech in {} is missing or over 6 dB weaker in the output {}"
_FAINT = "speech in {} is missing or faint in the output {}"
_DEAD = "the sensor in {} is dead {}, so all voices are kept there"

Spans = list[tuple[float, float]]


class OutputCheck:
    """Takes the input and the finished output, as (channels, samples) and (rows, samples) blocks.

    It warns at the end, and in a live stream also as soon as a microphone's loss is over.
    `kept` lists the channels that the rows stand for, or none for a mix.
    """

    def __init__(self, audio: AudioFile, live: bool, kept: Sequence[int]) -> None:
        self.plan = Plan()
        self._name = audio.path
        self._rate = audio.rate
        self._contact_file = audio.channels  # The number that its channel has.
        self._live = live
        self._kept = kept
        self._recent = RecentSound(audio.rate)
        self._checked = 0
        self._loudest = LoudestRetained()
        self._losses: dict[int, Spans] = {}
        self._sensors: dict[int, _SensorLevels] = {}
        self._dropouts: dict[int, _Dropouts] = {}
        self._has_speech = False
        self._energies = torch.zeros(2, dtype=torch.float64)  # In and out, until speech is found.

    def add(self, block: Tensor, output: Tensor, last: bool) -> None:
        self._recent.add(block, output)
        step = round((_LIVE_STEP if self._live else _FILE_STEP) * self._rate)
        context = round(_CONTEXT * self._rate)
        while self._checked + (0 if last else step + context) < self._recent.end:
            end = min(self._checked + step, self._recent.end)
            self._check(max(0, self._checked - context), end, context)
            self._checked = end
            self._recent.forget_before(end - context)
            if self._live:
                self._tell_losses(before=end / self._rate - _LONGEST_PAUSE)
        if last:
            self._tell_losses(before=math.inf)
            self._tell_of_sensors()
            self._tell_if_empty()

    def _check(self, start: int, end: int, context: int) -> None:
        """Examine the frames up to `end`, in a window that begins at `start`."""
        inputs, outputs = self._recent.window(start, end + context)
        new = slice(*(self._frame(time - start) for time in (self._checked, end)))
        seconds = self._checked / self._rate
        for channel in self.plan.microphones:
            output = outputs[self._kept.index(channel) if self._kept else 0]
            comparison = Comparison(inputs[channel], output)
            loudest = self._loudest.update(channel, comparison, seconds)
            suspected = comparison.suspects(_LEAST_SHARE)
            lost = comparison.confirmed(suspected, _LEAST_SHARE, loudest)[new]
            for frame in lost.nonzero()[:, 0].tolist():
                time = seconds + frame / FRAMES_PER_SECOND
                extend_spans(self._losses.setdefault(channel, []), time, time, _LONGEST_BREAK)
        for channel in self.plan.sensors:
            levels = self._sensors.setdefault(channel, _SensorLevels())
            levels.add(Comparison(inputs[channel], outputs.sum(0)), new, seconds)
        for channel in self.plan.wearers:
            self._dropouts.setdefault(channel, _Dropouts()).add(inputs[channel], new, seconds)
        if self.plan.expects_speech and not self._has_speech:
            self._look_for_speech(inputs[[feed.acoustic for feed in self.plan.feeds]], outputs)

    def _frame(self, samples: int) -> int:
        return round(samples / self._rate * FRAMES_PER_SECOND)

    def _look_for_speech(self, inputs: Tensor, outputs: Tensor) -> None:
        """Note whether the output has a voice yet, and add up the energy going in and out."""
        before, after = (spectrogram(each).sum(0) for each in (inputs, outputs))
        levels = torch.stack([each[SPEECH_BINS].sum(0) for each in (before, after)])
        audible = over_stretch(levels[1]) > _FAINTEST_OUTPUT * over_stretch(levels[0])
        self._has_speech = bool(sustained(voicing(after)[1] & audible).any())
        self._energies += levels.sum(-1)

    def _tell_losses(self, before: float) -> None:
        """Warn of each microphone whose last loss ended `before` this time, in seconds."""
        for channel, spans in list(self._losses.items()):
            if spans[-1][1] < before:
                self._warn(channel, self._losses.pop(channel), _WEAKER)

    def _tell_of_sensors(self) -> None:
        for channel in self.plan.sensors:
            if levels := self._sensors.get(channel):
                self._warn(channel, levels.losses(), _FAINT)
        for channel, dropouts in self._dropouts.items():
            self._warn(channel, dropouts.spans, _DEAD)

    def _warn(self, channel: int, losses: Spans, message: str) -> None:
        spans: Spans = []
        for start, end in losses:
            if end - start >= _SHORTEST_LOSS:
                extend_spans(spans, start, end, _LONGEST_PAUSE)
        if spans:
            source = "the contact file" if channel == self._contact_file else f"channel {channel}"
            notice = f"{self._name}: {message.format(source, describe_spans(spans))}"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)

    def _tell_if_empty(self) -> None:
        before, after = self._energies.tolist()
        if not self._has_speech and after < _EMPTY_OUTPUT * before:
            notice = (
                f"{self._name}: no speech was found, so nearly all of the sound was removed; "
                "--keep background removes only the wind"
            )
            warnings.warn(notice, WindFuseWarning, stacklevel=2)


class _Dropouts:
    """The times at which the network takes a sensor for dead, in seconds."""

    def __init__(self) -> None:
        self.spans: Spans = []
        self._state = initial_dropout(torch.zeros(0), 1)

    def add(self, sensor: Tensor, frames: slice, seconds: float) -> None:
        """Take the `frames` of (time,) samples at 16 kHz. The first of them lies at `seconds`."""
        spectra = as_pairs(stft(sensor, keep_offset=False).T[None, frames])
        if spectra.numel():
            dead, self._state = is_dead(spectra, self._state)
            for frame in dead.flatten().nonzero()[:, 0].tolist():
                time = seconds + frame / FRAMES_PER_SECOND
                extend_spans(self.spans, time, time, _LONGEST_BREAK)


class _SensorLevels:
    """A sensor's level and the output's, for each half second in which the sensor is voiced.

    A sensor's gain and colour are arbitrary, so each level is compared with its own usual value.
    Speech is lost where the sensor is about as loud as usual, and the output far weaker than that
    would suggest. The usual values are known only at the end. The levels take 0.2 MB an hour.
    """

    def __init__(self) -> None:
        self._rows = bytearray()  # Of float64: the time, and both levels in dB.

    def add(self, comparison: Comparison, frames: slice, seconds: float) -> None:
        """Take the `frames` of a comparison. The first of them lies at `seconds`."""
        middles = torch.arange(frames.start, frames.stop)[STRETCH_FRAMES // 2 :: STRETCH_FRAMES]
        middles = middles[sustained(comparison.voiced)[middles]]
        times = seconds + (middles - frames.start).double() / FRAMES_PER_SECOND
        powers = (over_stretch(each)[middles] for each in (comparison.sound, comparison.output))
        levels = (10 * (each.double() + 1e-30).log10() for each in powers)
        self._rows += torch.stack([times, *levels], dim=-1).numpy().tobytes()

    def losses(self) -> Spans:
        """Return the starts and ends of the lost speech, in seconds."""
        if not self._rows:
            return []
        times, *levels = np.frombuffer(self._rows).reshape(-1, 3).T
        sensor, output = (each - np.quantile(each, _USUAL_QUANTILE) for each in levels)
        lost = (sensor > -_SENSOR_RANGE) & (output < np.minimum(sensor, 0) - _SENSOR_LOSS)
        spans: Spans = []
        half = STRETCH_FRAMES / FRAMES_PER_SECOND / 2
        for time in times[lost].tolist():
            extend_spans(spans, max(0, time - half), time + half, _LONGEST_BREAK)
        return spans
