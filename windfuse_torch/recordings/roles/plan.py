"""The user's choices, the roles that the channels end up with, and the streams that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from windfuse_torch.audio.source import check_channels
from windfuse_torch.errors import WindFuseError
from windfuse_torch.streaming.inputs import MOST_OTHERS

# Why a channel is spare, in the words that the user reads.
SILENT = "silent"
NO_SPEECH = "no speech"
UNUSED = "not used"
SPARE_SENSOR = "sensor, not used"
OTHER_TRACK = "separate track, not mixed in"
LFE = "low-frequency effects"
DIRECTION = "ambisonic direction"

# A backup comes in where the output retains less than this share of its speech. That is before
# the promised 6 dB are reached. A channel that may be a sensor has no level to go by.
_MICROPHONE_SHARE = 10 ** (-4.5 / 10)
_POSSIBLE_SENSOR_SHARE = 10 ** (-15 / 10)


@dataclass(frozen=True)
class Layout:
    """The user's choices, and what the model allows. What they leave open is found from the sound.

    Attributes:
        acoustic: each talker's microphones, with the reference first
        contact_channel: the sensor
        use_contact: whether any channel may serve as a sensor
        align: whether a sensor is brought into step
        keep_channels: whether each microphone is cleaned in its own place, or all give one mix
        wearer_only: whether other people than a sensor's wearer are to be removed
        background: whether sound other than speech is to stay
        combine: whether the microphones on one talker go through the combiner
        contact_only: whether the method gives the sensor's sound, whatever the microphones have
    """

    acoustic: tuple[tuple[int, ...], ...] = ()
    contact_channel: int | None = None
    use_contact: bool = True
    align: bool = True
    keep_channels: bool = False
    wearer_only: bool = False
    background: bool = False
    combine: bool = True
    contact_only: bool = False

    @property
    def microphones(self) -> list[int]:
        return [channel for group in self.acoustic for channel in group]

    @property
    def sensor(self) -> int | None:
        return self.contact_channel if self.use_contact else None

    def allowed_microphones(self, count: int) -> list[int]:
        """Return which of `count` channels the flags allow to be used as microphones."""
        return self.microphones or [channel for channel in range(count) if channel != self.sensor]

    def check(self, name: object, count: int) -> None:
        """Refuse choices that a file with `count` channels cannot meet."""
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
    """The channels that go into one stream, and the gain of its output."""

    acoustic: int
    contact: int | None = None
    others: tuple[int, ...] = ()
    gain: float = 1.0

    @property
    def channels(self) -> list[int]:
        return [self.acoustic, *self.others, *([] if self.contact is None else [self.contact])]


class Backup(NamedTuple):
    """A stream that is faded in where the output has under `least_share` of its speech's power."""

    feed: Feed
    least_share: float = _MICROPHONE_SHARE


@dataclass(frozen=True)
class Plan:
    """What is done with the channels.

    Attributes:
        feeds: the streams that always run
        backups: by channel, the streams that run where the others lack its speech
        microphones: the channels whose speech the output must have at its level
        sensors: the channels whose speech it must have at some level
        expects_speech: whether an output without speech is worth a warning
    """

    feeds: Sequence[Feed] = ()
    backups: Mapping[int, Backup] = field(default_factory=dict)
    microphones: Sequence[int] = ()
    sensors: Sequence[int] = ()
    expects_speech: bool = True


class Talker(NamedTuple):
    """The channels on one person."""

    microphones: tuple[int, ...]  # The first is the reference.
    sensor: int | None = None  # One that may as well be a microphone is among those too.
    neighbours: tuple["Talker", ...] = ()  # Who may be the same talker.
    gain: float = 1.0  # Of the reference, in a mix.

    def feed(self, reference: int) -> Feed:
        """Return what cleans one of the microphones.

        Neighbours lend their channels, so that to take one talker for two costs little.
        """
        everyone = self, *self.neighbours
        others = [c for each in everyone for c in each.microphones if c != reference]
        sensors = (each.sensor for each in everyone if each.sensor not in (None, reference))
        return Feed(reference, next(sensors, None), tuple(others[:MOST_OTHERS]))


@dataclass(frozen=True)
class Roles:
    """What each channel of a recording is, on the whole.

    Attributes:
        talkers: the microphones and sensors in use
        copies: each channel that repeats another, with its original
        spare: for each other channel, why it is not used
        doubts: what the user should be warned of
        downmix: whether nobody speaks, and each of the `talkers` is merely a microphone
    """

    talkers: tuple[Talker, ...]
    copies: Mapping[int, int] = field(default_factory=dict)
    spare: Mapping[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    downmix: bool = False

    @property
    def sensors(self) -> list[int]:
        return [talker.sensor for talker in self.talkers if talker.sensor is not None]

    def feeds(self, kept: Sequence[int] = ()) -> list[Feed]:
        """Return what cleans the `kept` channels, or without any, a feed for each talker."""
        if kept:
            return list(filter(None, map(self._own_feed, kept)))
        return [t.feed(t.microphones[0])._replace(gain=t.gain) for t in self.talkers]

    def plan(self, layout: Layout, kept: Sequence[int] = ()) -> Plan:
        """Return the streams and the checks for the `kept` channels, or without any, for a mix."""
        feeds = self.feeds(kept)
        if not layout.combine:
            feeds = [feed._replace(others=()) for feed in feeds]
        if layout.background and not kept and not layout.acoustic:
            feeds += [Feed(channel) for channel in self._spare_as(NO_SPEECH)]
        microphones = [feed.acoustic for feed in feeds] if kept else self._microphones(layout)
        sensors = [*self.sensors, *([] if layout.acoustic else self._spare_as(SPARE_SENSOR))]
        if self.sensors and (layout.wearer_only or layout.contact_only):
            microphones = []
            sensors = self.sensors
        # A microphone that is enhanced by itself already would gain nothing from a second stream.
        alone = {feed.acoustic for feed in feeds if not feed.others}
        backups = {c: self._backup(c) for c in microphones if c not in alone}
        microphones = [channel for channel in microphones if channel not in sensors]
        return Plan(feeds, backups, microphones, sensors, expects_speech=not layout.background)

    def _spare_as(self, *reasons: str) -> list[int]:
        return [channel for channel, reason in self.spare.items() if reason in reasons]

    def _microphones(self, layout: Layout) -> list[int]:
        """Return every channel whose speech belongs in a mix."""
        used = [channel for talker in self.talkers for channel in talker.microphones]
        # In a pipe, a channel that has been silent may yet speak.
        others = [*self.copies, *self._spare_as(SILENT, NO_SPEECH, LFE)]
        others = [channel for channel in others if self.copies.get(channel) not in self.sensors]
        return layout.microphones or [*used, *others]

    def _backup(self, channel: int) -> Backup:
        """Return a stream without the combiner, whose output depends on the other microphones."""
        if channel in self.sensors:
            return Backup(Feed(channel), _POSSIBLE_SENSOR_SHARE)
        own = self._own_feed(channel)
        return Backup(Feed(channel, None if own is None else own.contact))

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
        alone = len(self.talkers) == 1
        for index, talker in enumerate(self.talkers):
            reference, *others = talker.microphones
            further = index and not self.downmix
            labels[reference] = "microphone on another talker" if further else "microphone"
            whose = "the same talker" if alone else f"the talker of {reference}"
            labels |= dict.fromkeys(others, f"microphone on {whose}")
            if (sensor := talker.sensor) is not None:
                kind = "contact sensor or microphone" if sensor in others else "contact sensor"
                labels[sensor] = kind if alone else f"{kind} on {whose}"
        groups: dict[str, list[str]] = {}
        for channel, label in sorted(labels.items()):
            groups.setdefault(label, []).append(str(channel) if channel < count else "other file")
        parts = [f"{','.join(channels)}: {label}" for label, channels in groups.items()]
        return f"channel {'; '.join(parts)}{'' if self.sensors else '; no contact channel'}"
