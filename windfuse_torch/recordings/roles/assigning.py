"""From the evidence, the file's layout and the user's choices to each channel's role."""

from collections.abc import Sequence

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.recordings.roles.evidence import Evidence, Findings
from windfuse_torch.recordings.roles.plan import (
    DIRECTION,
    EITHER,
    LFE,
    MICROPHONE,
    NO_SPEECH,
    OTHER_TRACK,
    SENSOR,
    SILENT,
    SPARE_SENSOR,
    UNUSED,
    Feed,
    Layout,
    Roles,
)

# In log odds. A mistake that would lose speech has to be less likely than one that would not.
_NO_SPEECH = -3.0
_NEARER = -0.5
_APART = 1.5
CONFIDENT = 3.0
_DOUBTFUL = 1.0
_MAYBE_SENSOR = -2.5  # From here to even odds, a channel serves as sensor and as microphone.
_HYSTERESIS = 1.5  # In favour of the roles that a pipe has already.
_AS_LOUD = 2.0  # dB. A copy that is so little weaker than the loudest may be the original.
_MOST_HELPERS = 3  # Each microphone has its own, so the time grows with the square.


def assign(
    findings: Findings | None, audio: AudioFile, layout: Layout, before: Roles | None = None
) -> Roles:
    """Give every channel of `audio` a role. A named sensor may lie beyond them, in its own file.

    With no `findings`, the channels take their usual places. `before` are a pipe's roles so far.
    """
    if findings is None:
        findings = Evidence(audio.channels + 1, audio.rate).findings()
        findings = findings._replace(sounding=[True] * audio.channels)
    return _Assignment(findings, audio, layout, before).roles()


class _Assignment:
    """The steps of `assign`. Each takes channels out of `open`, which still need a role."""

    def __init__(
        self, findings: Findings, audio: AudioFile, layout: Layout, before: Roles | None
    ) -> None:
        self.findings = findings
        self.audio = audio
        self.layout = layout
        self.speech, self.sensor, self.nearer, self.apart = (o.tolist() for o in findings.odds)
        self.copies: dict[int, int] = {}
        self.labels: dict[int, str] = {}
        self.doubts: list[str] = []
        self.separate = {c for track in audio.tracks if track.aside for c in track.channels}
        self.has_speech = max(self.speech) > 0
        for feed in before.feeds if before else ():
            self.sensor[feed.acoustic] -= _HYSTERESIS / 2
        for sensor in before.sensors if before else ():
            self.sensor[sensor] += _HYSTERESIS / 2
        # A channel that comes back in its place is the worse to lose to a doubt.
        self.cautious = layout.keep_channels and not layout.needs_sensor
        # FFmpeg calls any third channel the LFE, so that name counts only beside a centre.
        self.surround = "FC" in audio.names and "LFE" in audio.names
        rank = {"AMBI0": -1, "FC": -self.surround, "LFE": self.surround}
        self.open = sorted(
            set(range(audio.channels)) - {*layout.microphones, layout.sensor},
            key=lambda c: (c in self.separate, rank.get(audio.names[c], 0), c),
        )
        self.first = (layout.microphones or self.open)[0]
        # Where a sensor is if nothing says otherwise.
        usual = int(self.first == 0)
        placed = self.surround or audio.names[self.first] == "AMBI0"
        self.usual = usual if usual in self.open and layout.sensor is None and not placed else None

    def roles(self) -> Roles:
        self._leave_tracks()
        self._set_aside()
        sensors = sorted(self._sensors(), key=self.sensor.__getitem__, reverse=True)
        feeds = self._named_feeds(sensors) if self.layout.acoustic else self._found_feeds(sensors)
        used = {feed.contact for feed in feeds if feed.contact is not None}
        labels = dict.fromkeys(range(self.audio.channels), UNUSED)
        labels |= dict.fromkeys(sensors, SPARE_SENSOR) | dict.fromkeys(used, SENSOR) | self.labels
        return Roles(tuple(feeds), labels, tuple(self.doubts))

    def _leave_tracks(self) -> None:
        """Take out of `open` the separate tracks, unless only they have speech."""
        rest = [self.speech[c] for c in self.open if c not in self.separate]
        if self.layout.acoustic or (rest and (max(rest) > _NO_SPEECH or not self.has_speech)):
            self.labels |= {c: OTHER_TRACK for c in self.open if c in self.separate}
            self.open = [c for c in self.open if c not in self.labels]

    def _set_aside(self) -> None:
        """Take out of `open` what adds nothing: silence, copies, and parts of a sound field."""
        names = self.audio.names
        levels = self.findings.levels
        sounding = self.findings.sounding
        for channel in self.open:
            if not sounding[channel]:
                self.labels[channel] = SILENT
            elif names[channel].startswith("AMBI") and names[channel] != "AMBI0":
                self.labels[channel] = DIRECTION
            elif (
                self.surround and names[channel] == "LFE" and self._nearest_odds(channel) < _NEARER
            ):
                self.labels[channel] = LFE
        rest = [channel for channel in self.open if channel not in self.labels]
        for channel in rest:
            same = [
                c for c in (*self.layout.microphones, *rest) if self.findings.copies[c, channel]
            ]
            same = same or [channel]
            loudest = max(levels[same]) - _AS_LOUD
            original = next(c for c in same if levels[c] > loudest or c not in rest)
            if original != channel and original not in self.copies:
                self.copies[channel] = original
            elif self.has_speech and self.speech[channel] < _NO_SPEECH:
                self.labels[channel] = NO_SPEECH
        self.open = [c for c in self.open if c not in self.labels and c not in self.copies]

    def _nearest_odds(self, channel: int) -> float:
        """Return the odds that it is the nearest microphone to some talker."""
        rivals = (c for c in range(self.audio.channels) if c != channel)
        return float(min((self.nearer[rival][channel] for rival in rivals), default=0))

    def _sensors(self) -> list[int]:
        """Return the open channels that are, or may be, contact sensors."""
        # The classifier knows sensors by their speech, so a background must not depend on it.
        all_stay = self.layout.keep_channels and (
            self.layout.background or not self.layout.use_contact
        )
        if self.layout.sensor is not None or all_stay:
            return []
        sensors = []
        for channel in self.open:
            odds = self.sensor[channel]
            if channel == self.first:  # To swap a proper recording would ruin it.
                microphone = next((c for c in self.open if self.sensor[c] < -_DOUBTFUL), None)
                if microphone is not None and odds > _DOUBTFUL:
                    sensors += [channel] if odds > CONFIDENT else []
                    self.doubts.append(
                        f"the channels {'look' if odds > CONFIDENT else 'may be'} swapped; "
                        f"--acoustic-channel {microphone} confirms this, "
                        f"--acoustic-channel {channel} overrules it"
                    )
            elif channel == self.usual and self._stays_sensor(channel):
                if not (self.has_speech or self.layout.acoustic):
                    self.doubts.append("no speech was found, so these are only the usual roles")
                self.sensor[channel] = CONFIDENT
                sensors.append(channel)
            elif self.has_speech and odds > self._sensor_threshold(channel):
                sensors.append(channel)
        return sensors

    def _sensor_threshold(self, channel: int) -> float:
        """Return the odds that make it a sensor. One that may hold a talker needs better ones."""
        lead = self._nearest_odds(channel)
        return CONFIDENT if lead > CONFIDENT else 0 if lead > _DOUBTFUL else _MAYBE_SENSOR

    def _stays_sensor(self, usual: int) -> bool:
        """Whether the usual sensor stays one, since the sound says nothing or was overruled."""
        overruled = bool(self.layout.acoustic) and self.sensor[self.first] > _DOUBTFUL
        faint = not self.has_speech and self.sensor[usual] > _MAYBE_SENSOR
        quiet = faint or self.speech[usual] < _NO_SPEECH
        return overruled or (quiet and not (self.cautious or self.layout.background))

    def _found_feeds(self, sensors: list[int]) -> list[Feed]:
        """Return a feed for each microphone. `sensors` has the likeliest first."""
        microphones = [c for c in self.open if c not in sensors]
        if not microphones:
            microphones = [sensors[-1] if sensors else self.first]
        sensors = [c for c in sensors if c not in microphones]
        unheard = [sensor for sensor in sensors if not self._is_heard(sensor, microphones)]
        sensors = [c for c in sensors if c not in unheard]
        # The model ignores a false sensor, and the combiner a false microphone.
        either = [c for c in sensors if self.sensor[c] < _DOUBTFUL * self.cautious]
        self.labels |= dict.fromkeys([*microphones, *unheard], MICROPHONE)
        self.labels |= dict.fromkeys(either, EITHER)

        wearers = self._wearers([[c] for c in microphones], sensors)
        speaking = [*microphones, *unheard, *either]
        feeds = {}
        for channel in speaking:
            peers = self._peers(channel, speaking)
            worn = [wearers[c] for c in (channel, *peers) if wearers.get(c, channel) != channel]
            helpers = tuple(peers[:_MOST_HELPERS])
            feeds[channel] = Feed(channel, next(iter(worn), None), helpers, guarded=True)
        feeds |= {c: Feed(c) for c, label in self.labels.items() if label in (NO_SPEECH, LFE)}
        if self.layout.wearer_only and wearers:  # Or the others' microphones would keep them.
            sensor = next(iter(wearers.values()))
            lone = [c for c, feed in feeds.items() if feed.contact is None and c != sensor]
            feeds |= {c: feeds[c]._replace(contact=sensor) for c in lone}
        for copy, original in self.copies.items():
            self.labels[copy] = f"copy of {original}"
            if original in feeds:
                feeds[copy] = feeds[original]._replace(acoustic=copy)
        return list(self._with_directions(feeds).values())

    def _with_directions(self, feeds: dict[int, Feed]) -> dict[int, Feed]:
        """Let each ambisonic direction follow the W before it, or without one, go alone."""
        for channel in (c for c, label in self.labels.items() if label == DIRECTION):
            leaders = [c for c in feeds if c < channel and self.audio.names[c] == "AMBI0"]
            if leaders:
                leader = feeds[max(leaders)]
                followers = (*leader.followers, channel)
                feeds[leader.acoustic] = leader._replace(others=(), followers=followers)
            else:
                feeds[channel] = Feed(channel)
        return feeds

    def _is_heard(self, sensor: int, microphones: Sequence[int]) -> bool:
        """Whether a microphone has the sensor's voice, so that the sensor may be left out."""
        apart = min(self.apart[channel][sensor] for channel in microphones)
        if apart < _APART or not self.layout.align:
            return True
        if self.sensor[sensor] > _DOUBTFUL:
            self.doubts.append(
                f"channel {sensor} sounds like a sensor, but no microphone hears its "
                f"voice; --contact-channel {sensor} makes it one"
            )
        return False

    def _peers(self, channel: int, microphones: Sequence[int]) -> list[int]:
        """Return the other microphones that may be on the same talker, the likeliest first."""

        def is_peer(other: int) -> bool:
            # With a second talker, the combiner would cancel a part of one voice.
            two_talkers = min(self.nearer[channel][other], self.nearer[other][channel]) > _DOUBTFUL
            return other != channel and not two_talkers and self.apart[channel][other] < _APART

        return sorted(filter(is_peer, microphones), key=self.apart[channel].__getitem__)

    def _wearers(self, groups: Sequence[Sequence[int]], sensors: list[int]) -> dict[int, int]:
        """Give each sensor to the group that hears its voice best, under its first microphone."""
        wearers: dict[int, int] = {}
        for sensor in sensors if self.layout.sensor is None else [self.layout.sensor]:
            if self.layout.wearer_only and self.has_speech and self.speech[sensor] < _NO_SPEECH:
                self.labels[sensor] = SPARE_SENSOR  # It may be dead, and would mute the wearer.
                self.doubts.append("the sensor holds no speech, so all voices are kept")
                continue
            group = min(groups, key=lambda each: min(self.apart[c][sensor] for c in each))
            wearers.setdefault(group[0], sensor)
        return wearers if self.layout.use_contact else {}

    def _named_feeds(self, sensors: list[int]) -> list[Feed]:
        """Return a feed for each microphone that the user has named."""
        self.labels = {c: each for c, each in self.labels.items() if each in (SILENT, OTHER_TRACK)}
        wearers = self._wearers(self.layout.acoustic, sensors)
        groups = list(self.layout.acoustic)
        if self.layout.wearer_only and wearers:
            groups = [group for group in groups if group[0] in wearers]
        references = [group[0] for group in groups]
        feeds = []
        for group in groups:
            for channel in group:
                others = tuple(c for c in group if c != channel)
                feeds.append(Feed(channel, wearers.get(group[0]), others))
                self.labels[channel] = f"{MICROPHONE} on the talker of {group[0]}"
            self.labels[group[0]] = MICROPHONE
        for channel in (c for group in groups for c in group[1:]):
            leads = (min(self.nearer[c][channel], self.nearer[channel][c]) for c in references)
            if min(leads) > CONFIDENT:
                both = "+".join(map(str, [*references, channel]))
                self.doubts.append(
                    f"channel {channel} has a talker of its own; "
                    f"--acoustic-channel {both} keeps both voices"
                )
        return feeds
