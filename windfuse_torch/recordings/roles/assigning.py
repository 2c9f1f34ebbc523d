"""From the evidence, the file's layout and the user's choices to each channel's role."""

from collections.abc import Sequence
from dataclasses import replace

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.recordings.roles.evidence import Evidence, Findings
from windfuse_torch.recordings.roles.plan import (
    DIRECTION,
    LFE,
    NO_SPEECH,
    OTHER_TRACK,
    SILENT,
    SPARE_SENSOR,
    UNUSED,
    Layout,
    Roles,
    Talker,
)
from windfuse_torch.recordings.roles.reference import cleanest

# In log odds. A mistake that would lose speech has to be less likely than one that would not.
_NO_SPEECH = -3.0
_NEARER = -0.5
_APART = 1.5
CONFIDENT = 3.0
_DOUBTFUL = 1.0
_MAYBE_SENSOR = -2.5  # From here to even odds, a channel serves as sensor and as microphone.
_HYSTERESIS = 1.5  # In favour of the roles that a pipe has already.
_AS_LOUD = 2.0  # dB. A copy that is so little weaker than the loudest may be the original.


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
        self.before = before
        self.speech, self.sensor, self.nearer, self.apart = (o.tolist() for o in findings.odds)
        self.copies: dict[int, int] = {}
        self.spare: dict[int, str] = {}
        self.doubts: list[str] = []
        main = next(track for track in audio.tracks if not track.aside)
        self.marked = {c for track in audio.tracks if track.aside for c in track.channels}
        # A further track in stereo is a mix of its own; a further mono track is a microphone.
        mixes = (track for track in audio.tracks if track != main and len(track.channels) > 1)
        self.separate = self.marked.union(*(track.channels for track in mixes))
        self.has_speech = max(self.speech) > 0
        for microphones, sensor, *_ in before.talkers if before else ():
            for c in range(audio.channels):
                self.sensor[c] += _HYSTERESIS / 2 * ((c == sensor) - (c in microphones))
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
        sensors = self._sensors()
        microphones = [c for c in self.open if c not in sensors]
        if not self.layout.acoustic and not microphones:
            microphones = [min(sensors, key=self.sensor.__getitem__) if sensors else self.first]
            sensors = [c for c in sensors if c not in microphones]
        groups = list(self.layout.acoustic) or self._grouped(microphones)
        talkers = self._with_sensors(groups, sensors)
        if self.layout.wearer_only and any(talker.sensor is not None for talker in talkers):
            talkers = [talker for talker in talkers if talker.sensor is not None]
        downmix = self.layout.background and not (self.has_speech or self.layout.acoustic)
        if downmix:
            gain = len(microphones) ** -0.5
            talkers = [Talker((c,), self.layout.sensor, gain=gain) for c in microphones]
        elif not (self.layout.acoustic or self.layout.keep_channels):
            talkers = list(map(self._with_cleanest_reference, talkers))
        self._check_other_talkers(talkers)
        talkers = [each._replace(neighbours=self._neighbours(each, talkers)) for each in talkers]
        used = {c for talker in talkers for c in (*talker.microphones, talker.sensor)}
        rest = (c for c in range(self.audio.channels) if c not in used and c not in self.copies)
        spare = {channel: self.spare.get(channel, UNUSED) for channel in rest}
        roles = Roles(tuple(talkers), self.copies, spare, downmix=downmix)
        if self.layout.keep_channels:
            self._check_left_out(roles)
        return replace(roles, doubts=tuple(self.doubts))

    def _leave_tracks(self) -> None:
        """Take out of `open` the separate tracks, unless only they have speech."""
        rest = [self.speech[c] for c in self.open if c not in self.separate]
        if self.layout.acoustic or (rest and (max(rest) > _NO_SPEECH or not self.has_speech)):
            self.spare |= {c: OTHER_TRACK for c in self.open if c in self.separate}
            self.open = [c for c in self.open if c not in self.spare]

    def _set_aside(self) -> None:
        """Take out of `open` what adds nothing: silence, copies, and parts of a sound field."""
        names = self.audio.names
        levels = self.findings.levels
        sounding = self.findings.sounding
        for channel in self.open:
            if not sounding[channel]:
                self.spare[channel] = SILENT
            elif names[channel].startswith("AMBI") and names[channel] != "AMBI0":
                self.spare[channel] = DIRECTION
            elif (
                self.surround and names[channel] == "LFE" and self._nearest_odds(channel) < _NEARER
            ):
                self.spare[channel] = LFE
        rest = [channel for channel in self.open if channel not in self.spare]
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
                self.spare[channel] = NO_SPEECH
        # To keep the wearer alone, a sensor's silence has to be believed.
        if self.layout.wearer_only and self.spare.get(self.usual or 0) == NO_SPEECH and self.usual:
            del self.spare[self.usual]
        self.open = [c for c in self.open if c not in self.spare and c not in self.copies]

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
        return overruled or (quiet and not (self.layout.keep_channels or self.layout.background))

    def _grouped(self, microphones: Sequence[int]) -> list[tuple[int, ...]]:
        """Choose few references, such that no talker is much louder in any other microphone."""
        known = [talker.microphones[0] for talker in self.before.talkers] if self.before else []

        def lead(channel: int, rival: int) -> float:
            return float(self.nearer[rival][channel] + _HYSTERESIS * (channel in known))

        references = list(microphones[:1])
        # Twice, since a channel may have yielded to a reference that was replaced later.
        for channel in (c for c in (*microphones, *microphones) if c not in references):
            least = min(lead(channel, each) for each in references)
            staying = [each for each in references if lead(each, channel) > _NEARER]
            alike = min(self.apart[each][channel] for each in references) < 0
            # To be barely the louder on the same talker is no reason to take over.
            if least < (_DOUBTFUL if alike and staying != references else _NEARER):
                continue
            references = [*staying, channel]
        for index, channel in enumerate(references[1:], 1):
            least, rival = min((lead(channel, each), each) for each in references[:index])
            if least < _DOUBTFUL:
                self.doubts.append(
                    f"channel {channel} may have no talker of its own; if so, pass "
                    f"--acoustic-channel {rival},{channel}"
                )
        groups = {reference: [reference] for reference in references}
        for channel in (c for c in microphones if c not in groups):
            groups[min(references, key=lambda each: self.apart[each][channel])].append(channel)
        return [tuple(group) for group in groups.values()]

    def _with_sensors(self, groups: list[tuple[int, ...]], sensors: list[int]) -> list[Talker]:
        """Give each sensor to its wearer. One whose voice no microphone hears is itself kept."""
        talkers = [Talker(group) for group in groups]
        named = self.layout.sensor
        ranked = sorted(sensors, key=self.sensor.__getitem__, reverse=True)
        sure = _DOUBTFUL if self.layout.keep_channels else 0  # There a sensor is left out.
        for sensor in ranked if named is None else [named]:
            apart, index = min(
                (min(self.apart[channel][sensor] for channel in group), index)
                for index, group in enumerate(groups)
            )
            unsure = named is None and self.sensor[sensor] < sure and not self.layout.acoustic
            free = talkers[index].sensor is None and self.layout.use_contact
            if apart > _APART and named is None and self.layout.align and not self.layout.acoustic:
                talkers.append(Talker((sensor,)))
                if not unsure:
                    self.doubts.append(
                        f"channel {sensor} sounds like a sensor, but no microphone hears its "
                        f"voice; --contact-channel {sensor} makes it one"
                    )
            elif unsure:  # The model ignores a false sensor, and the combiner a false microphone.
                microphones = (*talkers[index].microphones, sensor)
                talkers[index] = Talker(microphones, sensor if free else talkers[index].sensor)
                if free and self.layout.keep_channels:
                    self.doubts.append(f"--contact-channel {sensor} leaves that channel out")
            elif free:
                talkers[index] = talkers[index]._replace(sensor=sensor)
            else:
                self.spare[sensor] = SPARE_SENSOR
        return talkers

    def _with_cleanest_reference(self, talker: Talker) -> Talker:
        """Put the cleanest microphone first, at the level of the one that was."""
        first, *others = talker.microphones
        rivals = [c for c in others if self.sensor[c] < _MAYBE_SENSOR]
        reference, gain = cleanest([first, *rivals], self.findings.excerpts)
        rest = (channel for channel in talker.microphones if channel != reference)
        return talker._replace(microphones=(reference, *rest), gain=gain)

    def _neighbours(self, talker: Talker, talkers: list[Talker]) -> tuple[Talker, ...]:
        """Return the other talkers who may be the same person as `talker`."""

        def close(i: int, j: int) -> bool:
            # With a real second talker, the combiner would cancel a part of one voice.
            plain = min(self.nearer[i][j], self.nearer[j][i]) > _DOUBTFUL
            return i != j and not (plain or self.layout.acoustic) and self.apart[i][j] < 0

        return tuple(each for each in talkers if close(talker.microphones[0], each.microphones[0]))

    def _check_other_talkers(self, talkers: list[Talker]) -> None:
        """Warn of a talker on a track of their own, or on a microphone named as a further one."""
        references = [talker.microphones[0] for talker in talkers]
        tracks = [c for c in self.separate - self.marked if self.spare.get(c) == OTHER_TRACK]
        for channel in (*tracks, *(c for group in self.layout.acoustic for c in group[1:])):
            leads = (min(self.nearer[c][channel], self.nearer[channel][c]) for c in references)
            if min(leads) > CONFIDENT:
                both = "+".join(map(str, [*references, channel]))
                fate = "left out" if channel in tracks else "only faded in and out"
                self.doubts.append(
                    f"channel {channel} has a talker of its own, who is {fate}; "
                    f"--acoustic-channel {both} mixes them in"
                )
                return

    def _check_left_out(self, roles: Roles) -> None:
        """Warn of each channel that --keep-channels drops, unless it is the named sensor."""
        kept = roles.kept(self.audio.channels)
        for channel in range(self.audio.channels):
            # A separate track is copied, or else named among what the output lacks.
            if channel in (*kept, self.layout.sensor) or roles.spare.get(channel) == OTHER_TRACK:
                continue
            if self.layout.acoustic:
                advice = "--acoustic-channel does not name it"
            else:
                advice = (
                    f"it sounds like a contact sensor; --contact-channel {channel} confirms this, "
                    "--no-contact keeps it"
                )
            self.doubts.append(f"channel {channel} is left out, since {advice}")
