"""Enhances a pipe by the roles that its channels have shown so far."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.mixing import StreamMixer
from windfuse_torch.recordings.roles.assigning import assign
from windfuse_torch.recordings.roles.evidence import Evidence
from windfuse_torch.recordings.roles.plan import NO_SPEECH, OTHER_TRACK, SILENT, Feed, Layout, Roles
from windfuse_torch.streaming.stream import without_wild_samples

_HISTORY_SECONDS = 2
_ONSET = 3  # How far a channel without speech has to rise for it to be heard at once.


class PipeEnhancer:
    """A `Process`. When the roles change, new streams catch up on the last seconds and fade in.

    Attributes:
        kept: the channels that the rows stand for, or none for a mix. They are fixed before any
            sound is heard, so a sensor that is only found, not named, becomes a silent row.
        used: the channels that may go into the enhancement
    """

    def __init__(
        self, model: WindFuse, audio: AudioFile, layout: Layout, tell: Callable[[Roles], None]
    ) -> None:
        layout.check(audio.path, audio.channels)
        self.audio, self.layout, self.tell = audio, layout, tell
        self.evidence = Evidence(audio.channels, audio.rate)
        self.roles = assign(None, audio, layout)
        self.told: Roles | None = None
        self.kept = self.roles.kept(audio.channels) if layout.keep_channels else []
        self.used = [c for c in range(audio.channels) if self.roles.spare.get(c) != OTHER_TRACK]
        self.mixer = StreamMixer(model, audio.rate, True, self.kept)
        # To judge takes time by the square of the channels.
        self.interval = self.unclassified = round(audio.rate * max(0.25, audio.channels / 16))
        self.history = torch.zeros(audio.channels, 0)
        self.unheard: set[int] = set()

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        block = without_wild_samples(block)
        recent = torch.cat([self.history, block], dim=-1)
        self._classify(block, last)
        feeds = self.roles.feeds(self.kept)
        if not (self.kept or self.layout.acoustic or self.layout.wearer_only):
            stirring = self._stirring(recent, block.shape[-1]) - {feed.acoustic for feed in feeds}
            feeds += map(Feed, sorted(stirring))
        self.mixer.follow(feeds, self.history)
        self.history = recent[:, -_HISTORY_SECONDS * self.audio.rate :]
        return self.mixer(block, last)

    def _classify(self, block: Tensor, last: bool) -> None:
        plain = self.layout.settles(self.audio.channels)
        if not plain:
            sounding = self.evidence.sounding.clone()
            self.evidence.add(block)
            self.unclassified += block.shape[-1]
            if self.unclassified >= self.interval or (self.evidence.sounding != sounding).any():
                findings, self.unclassified = self.evidence.findings(), 0
                self.roles = assign(findings, self.audio, self.layout, self.roles)
                plain = bool(findings.odds.speech.max() > 0)
        # Doubts pass as the evidence grows, so only those that last are told.
        roles = self.roles if last else replace(self.roles, doubts=())
        if (plain or roles.doubts) and roles != self.told:
            self.tell(roles)
            self.told = roles

    def _stirring(self, recent: Tensor, fresh: int) -> set[int]:
        """Speech takes a moment to tell, so a quiet channel that stirs is mixed in meanwhile."""
        quiet = {c for c, why in self.roles.spare.items() if why in (SILENT, NO_SPEECH)}
        split, stirring = recent.shape[-1] - fresh - self.audio.rate // 2, set()
        if split > 0 and self.told and (quiet or self.unheard):
            before, now = (
                each.amax(-1) - each.amin(-1) for each in recent.tensor_split([split], -1)
            )
            stirring = {c for c in quiet | self.unheard if now[c] > _ONSET * before[c]}
        self.unheard = quiet | stirring
        return stirring
