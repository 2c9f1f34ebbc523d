"""Enhances a pipe by the roles that its channels have shown so far."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.chain import Chain
from windfuse_torch.recordings.roles.assigning import assign
from windfuse_torch.recordings.roles.evidence import Evidence
from windfuse_torch.recordings.roles.plan import OTHER_TRACK, Layout, Roles
from windfuse_torch.recordings.safety_copies import SafetyCopies
from windfuse_torch.streaming.stream import without_wild_samples

_INTERVAL_SECONDS = 0.25  # Between classifications.
_INTERVAL_PER_CHANNEL = 1 / 16  # The classifier's time grows with the square of the channels.


class PipeEnhancer:
    """A `Process` that classifies the channels as it goes, and calls `tell` with new roles.

    Attributes:
        kept: the channels that the rows stand for, or none for a mix. They are fixed before any
            sound is heard, so a sensor that is only found, not named, becomes a silent row.
        used: the channels that may go into the enhancement
    """

    def __init__(
        self,
        model: WindFuse,
        audio: AudioFile,
        layout: Layout,
        tell: Callable[[Roles], None],
        inform: Callable[[str], None],
    ) -> None:
        layout.check(audio.path, audio.channels)
        self._audio = audio
        self._layout = layout
        self._tell = tell
        self._told: object = None
        self._evidence = Evidence(audio.channels, audio.rate)
        self._roles = assign(None, audio, layout)
        widest = assign(None, audio, replace(layout, needs_sensor=False))
        self.kept = widest.kept if layout.keep_channels else []
        self.used = [c for c in range(audio.channels) if self._roles.labels[c] != OTHER_TRACK]
        self._inform = inform
        self._copies = SafetyCopies(layout.allowed_microphones(audio.channels), audio.rate)
        plan = self._roles.plan(layout, self.kept)
        self._chain = Chain(model, audio, True, self.kept, plan)
        seconds = max(_INTERVAL_SECONDS, _INTERVAL_PER_CHANNEL * audio.channels)
        self._interval = round(audio.rate * seconds)
        self._unclassified = self._interval

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        block = self._copies.restore(without_wild_samples(block))
        known = self._layout.settles(self._audio.channels) or self._classify(block)
        # Doubts pass as the evidence grows, so only those that last are told.
        roles = self._roles if last else replace(self._roles, doubts=())
        news = roles.labels, roles.doubts
        if (known or roles.doubts) and news != self._told:
            self._tell(roles)
            self._told = news
        if last:
            self._copies.report(self._inform)
        return self._chain(block, last)

    def _classify(self, block: Tensor) -> bool:
        """Renew the roles if that is due. Returns whether it was, and speech has been heard."""
        sounding = self._evidence.sounding.clone()
        self._evidence.add(block)
        self._unclassified += block.shape[-1]
        if self._unclassified < self._interval and self._evidence.sounding.equal(sounding):
            return False
        self._unclassified = 0
        findings = self._evidence.findings(self._copies.restored.items())
        self._roles = assign(findings, self._audio, self._layout, self._roles)
        self._chain.plan = self._roles.plan(self._layout, self.kept)
        return bool(findings.odds.speech.max() > 0)
