"""The user's choices, the roles that the channels end up with, and the streams that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from windfuse_torch.audio.source import check_channels
from windfuse_torch.errors import WindFuseError

# The roles, in the words that the user reads.
MICROPHONE = "microphone"
SENSOR = "contact sensor"
EITHER = "contact sensor or microphone"
SILENT = "silent"
NO_SPEECH = "no speech"
UNUSED = "not used"
SPARE_SENSOR = "sensor, not used"
OTHER_TRACK = "separate track, not changed"
LFE = "low-frequency effects"
DIRECTION = "ambisonic direction"
UNTOUCHED = (SILENT, UNUSED, SPARE_SENSOR, OTHER_TRACK)  # A track of only these is copied.
_MIXED = (MICROPHONE, NO_SPEECH, LFE)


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
        needs_sensor: whether the method cannot work as asked without a sensor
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
    needs_sensor: bool = False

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
        if self.wearer_only and count > 1:  # The sensor has to be heard to work.
            return False
        if len(self.microphones) == 1 and (self.sensor is not None or not self.use_contact):
            return True
        return count - (self.sensor is not None) == 1


class Feed(NamedTuple):
    """A microphone, and the channels that help to clean it."""

    acoustic: int
    contact: int | None = None
    others: tuple[int, ...] = ()  # Microphones on the same talker.
    guarded: bool = False  # Whether those help only while the voice stays whole.
    followers: tuple[int, ...] = ()  # Channels that go through this one's filter.

    @property
    def channels(self) -> list[int]:
        sensor = [] if self.contact is None else [self.contact]
        return [self.acoustic, *self.followers, *self.others, *sensor]


@dataclass(frozen=True)
class Plan:
    """What is done with the channels.

    Attributes:
        feeds: what is cleaned
        microphones: the channels whose speech the output must have at its level
        sensors: the channels whose speech it must have at some level
        wearers: the sensors that decide whose voice stays
        expects_speech: whether an output without speech is worth a warning
        own_talkers: whether each feed is known to have a talker of its own
    """

    feeds: Sequence[Feed] = ()
    microphones: Sequence[int] = ()
    sensors: Sequence[int] = ()
    wearers: Sequence[int] = ()
    expects_speech: bool = True
    own_talkers: bool = False


@dataclass(frozen=True)
class Roles:
    """What each channel of a recording is, on the whole.

    Attributes:
        feeds: one for each microphone
        labels: each channel's role
        doubts: what the user should be warned of
    """

    feeds: tuple[Feed, ...] = ()
    labels: Mapping[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @property
    def sensors(self) -> list[int]:
        return sorted({feed.contact for feed in self.feeds if feed.contact is not None})

    @property
    def mixed(self) -> list[Feed]:
        """The feeds that go into a mix."""
        return [feed for feed in self.feeds if self.labels[feed.acoustic] in _MIXED]

    @property
    def kept(self) -> list[int]:
        """The channels that stay when each keeps its place."""
        microphones = [feed.acoustic for feed in self.feeds]
        return sorted({*microphones, *self._labelled(SILENT, DIRECTION)})

    def plan(self, layout: Layout, kept: Sequence[int] = ()) -> Plan:
        """Return the streams and the checks for the `kept` channels, or without any, for a mix."""
        if kept:
            feeds = [feed for feed in self.feeds if feed.acoustic in kept]
            microphones = [feed.acoustic for feed in feeds]
        else:
            feeds = [feed._replace(followers=()) for feed in self.mixed]
            microphones = [feed.acoustic for feed in self.feeds]
        if not layout.combine:
            feeds = [feed._replace(others=()) for feed in feeds]
        sensors = [*self.sensors, *([] if layout.acoustic else self._labelled(SPARE_SENSOR))]
        if self.sensors and (layout.wearer_only or layout.contact_only):
            microphones = []
            sensors = self.sensors
        return Plan(
            feeds,
            [channel for channel in microphones if channel not in sensors],
            sensors,
            wearers=self.sensors if layout.wearer_only else (),
            expects_speech=not layout.background,
            own_talkers=bool(layout.acoustic),
        )

    def _labelled(self, *labels: str) -> list[int]:
        return [channel for channel, label in self.labels.items() if label in labels]

    def describe(self, count: int) -> str:
        """Tell the roles of a file with `count` channels.

        >>> Roles((Feed(0, 2), Feed(1, 2)), {0: MICROPHONE, 1: MICROPHONE, 2: SENSOR}).describe(3)
        'channel 0,1: microphone; 2: contact sensor'
        """
        groups: dict[str, list[str]] = {}
        for channel, label in sorted(self.labels.items()):
            groups.setdefault(label, []).append(str(channel) if channel < count else "other file")
        parts = [f"{','.join(channels)}: {label}" for label, channels in groups.items()]
        return f"channel {'; '.join(parts)}{'' if self.sensors else '; no contact channel'}"
