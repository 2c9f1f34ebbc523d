"""The user's choices, the roles that the channels end up with, and how these are told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from windfuse_torch.audio.source import check_channels
from windfuse_torch.errors import WindFuseError
from windfuse_torch.streaming.inputs import MOST_OTHERS

SILENT, NO_SPEECH, UNUSED, SPARE_SENSOR = "silent", "no speech", "not used", "sensor, not used"
OTHER_TRACK = "separate track, not mixed in"


@dataclass(frozen=True)
class Layout:
    """The user's choices. What they leave open is found from the sound."""

    acoustic: tuple[tuple[int, ...], ...] = ()  # Each talker's microphones.
    contact_channel: int | None = None
    use_contact: bool = True
    align: bool = True
    keep_channels: bool = False
    wearer_only: bool = False

    @property
    def microphones(self) -> list[int]:
        return [channel for group in self.acoustic for channel in group]

    @property
    def sensor(self) -> int | None:
        return self.contact_channel if self.use_contact else None

    def check(self, name: object, count: int) -> None:
        check_channels(name, count, [*self.microphones, self.sensor or 0])
        if self.sensor in self.microphones or (self.sensor, count) == (0, 1):
            raise WindFuseError(
                f"{name}: channel {self.sensor} cannot be both acoustic and contact"
            )

    def settles(self, count: int) -> bool:
        """Whether nothing is left to find in `count` channels."""
        if len(self.microphones) == 1 and (self.sensor is not None or not self.use_contact):
            return True
        return count - (self.sensor is not None) == 1


class Feed(NamedTuple):
    """The channels of one stream."""

    acoustic: int
    contact: int | None = None
    others: tuple[int, ...] = ()

    @property
    def channels(self) -> list[int]:
        return [self.acoustic, *self.others, *([] if self.contact is None else [self.contact])]


class Talker(NamedTuple):
    microphones: tuple[int, ...]  # The first is the reference.
    sensor: int | None = None  # One that may as well be a microphone is among those too.
    neighbours: tuple["Talker", ...] = ()  # Who may be the same talker.

    def feed(self, reference: int) -> Feed:
        """Neighbours lend their channels, so that to take one talker for two costs little."""
        everyone = self, *self.neighbours
        others = [c for each in everyone for c in each.microphones if c != reference]
        sensors = (each.sensor for each in everyone if each.sensor not in (None, reference))
        return Feed(reference, next(sensors, None), tuple(others[:MOST_OTHERS]))


@dataclass(frozen=True)
class Roles:
    talkers: tuple[Talker, ...]
    copies: Mapping[int, int] = field(default_factory=dict)  # Each with its original.
    spare: Mapping[int, str] = field(default_factory=dict)  # Why each other channel is not used.
    doubts: tuple[str, ...] = ()

    @property
    def sensors(self) -> list[int]:
        return [talker.sensor for talker in self.talkers if talker.sensor is not None]

    def feeds(self, kept: Sequence[int] = ()) -> list[Feed]:
        """Return what cleans the `kept` channels, or without any, a feed for each talker."""
        if kept:
            return list(filter(None, map(self._own_feed, kept)))
        return [talker.feed(talker.microphones[0]) for talker in self.talkers]

    def _own_feed(self, channel: int) -> Feed | None:
        """Return what cleans this channel in its own place, or None if it is no microphone."""
        original = self.copies.get(channel, channel)
        for talker in self.talkers:
            if original in talker.microphones:
                return talker.feed(original)._replace(acoustic=channel)
        left_out = self.spare.get(original) in (UNUSED, SPARE_SENSOR, OTHER_TRACK)
        return None if left_out or original in self.sensors else Feed(channel)

    def kept(self, count: int) -> list[int]:
        """Return which of `count` channels stay when each keeps its place."""
        return [channel for channel in range(count) if self._own_feed(channel)]

    def describe(self, count: int) -> str:
        """Tell the roles of a file with `count` channels.

        >>> Roles((Talker((0, 1), 2),), spare={3: SILENT, 4: SILENT}).describe(5)
        'channel 0: microphone; 1: microphone on the same talker; 2: contact sensor; 3,4: silent'
        """
        labels = {**self.spare, **{copy: f"copy of {of}" for copy, of in self.copies.items()}}
        for index, ((reference, *others), sensor, _) in enumerate(self.talkers):
            alone = len(self.talkers) == 1
            labels[reference] = "microphone on another talker" if index else "microphone"
            whose = "the same talker" if alone else f"the talker of {reference}"
            labels |= dict.fromkeys(others, f"microphone on {whose}")
            if sensor is not None:
                kind = "contact sensor or microphone" if sensor in others else "contact sensor"
                labels[sensor] = kind if alone else f"{kind} on {whose}"
        groups: dict[str, list[str]] = {}
        for channel, label in sorted(labels.items()):
            groups.setdefault(label, []).append(str(channel) if channel < count else "other file")
        parts = [f"{','.join(channels)}: {label}" for label, channels in groups.items()]
        return f"channel {'; '.join(parts)}{'' if self.sensors else '; no contact channel'}"
