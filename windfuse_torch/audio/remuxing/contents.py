"""What a file holds besides its samples, so that an output can be checked against its input."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

from windfuse_torch.audio.demuxing import (
    chapters,
    container_tags,
    is_cover,
    open_chunks,
    open_container,
    tidy_tags,
)
from windfuse_torch.audio.remuxing.boxes import Movie
from windfuse_torch.audio.source import AudioFile, Part

FILE = -1  # In place of a stream's index.
COVER = "the cover"
PICTURE = "the picture"
SOUND = "a sound track"
CHAPTERS = "the chapters"
SPHERE = "the Spherical Mapping"
_CARRIERS = ("tmcd", "text")  # Tracks that FFmpeg turns into a timecode tag, and into chapters.
_HINTS = ("CPB", "ICC")  # Side data that describes the old encoding, or lies in the picture too.
_COMPARED = ("Display Matrix", "Stereo 3D")  # Containers round the values of other side data.
_UNSPECIFIED = 2  # FFmpeg's code for unknown colours.


def contents(container: InputContainer, origin: float = 0) -> dict[int, Part]:
    """Return the parts by stream index. Times count from `origin`."""
    shared = _tags(container_tags(container))
    parts = {FILE: Part("", shared | _chapters(container, origin))}
    for stream, text in zip(container.streams, _descriptions(container), strict=True):
        found = re.search(r"Data: (?:[^(\n]*\((.{4}) / 0x|(\w+))", text)
        label = found[1] or found[2] if found else ""
        if label not in _CARRIERS:
            own = dict(_tags(stream.metadata).items() - shared.items())
            own.pop("the tag creation_time", None)  # Muxers give every track the file's.
            own.pop("the tag stereo_mode", None)  # It is side data too.
            facts = {} if is_cover(stream) else own | dict(_properties(stream, text))
            parts[stream.index] = Part(_name(stream, label), facts)
    return parts


def input_parts(like: AudioFile) -> Mapping[int, Part]:
    """Return the `contents`, with what FFmpeg does not see: a WAV's chunks, a camera's boxes."""
    if not like.seekable and not like.chunks:
        return like.parts
    try:
        with open_chunks(like.chunks) if like.chunks else open_container(like.path) as container:
            parts = contents(container, like.origin)
    except av.FFmpegError:  # Only our own readers understand it.
        return {}
    tags = (b"LISTINFO", b"id3 ", b"ID3 ")
    labels = [label.decode() for label, body in like.chunks if not (label + body).startswith(tags)]
    unseen = [f"the {label.strip()} chunk" for label in labels]
    if like.format == "MOV":
        unseen += Movie(like.path).private_data()
    return parts | {FILE: Part("", {**parts[FILE].facts, **dict.fromkeys(unseen, True)})}


def lacking(path: Path | BinaryIO, before: Mapping[int, Part], taken: Collection[int]) -> list[str]:
    """Name what a file lacks. The streams that were `taken` come in the same order in it."""
    if not before:
        return []
    with open_container(path) as container:
        after = contents(container)
    lost = []
    unmatched = list(after.values())
    for index, part in sorted(before.items(), key=lambda item: item[0] == FILE):
        match = next((each for each in unmatched if each.name == part.name), None)
        if match is None or index not in (FILE, *taken):
            lost.append(part.name)
            continue
        unmatched.remove(match)
        kept = {**after[FILE].facts, **match.facts}  # Some types have one place for all tags.
        owner = f" of {part.name.replace(SOUND, 'the sound')}" if part.name else ""
        lost += [fact + owner for fact, value in part.facts.items() if kept.get(fact) != value]
    return lost


def _name(stream: Stream, label: str) -> str:
    """Return what a warning calls a stream."""
    codec = stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"
    if stream.type == "video":
        return COVER if is_cover(stream) else f"{PICTURE} ({codec})"
    if stream.type == "attachment":
        return f"the attachment {stream.metadata.get('filename')}"
    names = {"audio": SOUND, "subtitle": f"the subtitles ({codec})"}
    return names.get(stream.type, f"the data track {label}".strip())


def _tags(metadata: Mapping[str, str]) -> dict[str, object]:
    """Return tags as facts, with keys in lower case, since Matroska and Vorbis have one case."""
    tags = {key.lower(): re.sub(r"\.0+Z$", "Z", text) for key, text in tidy_tags(metadata).items()}
    return {f"the tag {key}": value for key, value in tags.items() if value not in ("", "und")}


def _chapters(container: InputContainer, origin: float) -> dict[str, object]:
    """Return the chapters as one fact, with times rounded to 0.1 s."""
    marks = [(round(each["start"], -2), each["metadata"]) for each in chapters(container, origin)]
    return {CHAPTERS: [(time, _tags(tags)) for time, tags in marks]} if marks else {}


def _properties(stream: Stream, text: str) -> Iterator[tuple[str, object]]:
    """Yield a stream's marks, and a picture's side data, shape and colours, as facts."""
    rivals = [s for s in stream.container.streams if s.type == stream.type and not is_cover(s)]
    marks = stream.disposition | (Disposition.default if len(rivals) == 1 else 0)
    yield from ((f"the mark '{mark.name}'", True) for mark in Disposition if mark & marks)
    if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
        return
    for name, value in re.findall(r"^ {6}(\w[^:\n]*):(.*)", text.partition("Side data:")[2], re.M):
        if not name.startswith(_HINTS) and not value.startswith(" 2D"):
            yield f"the {name}", value.partition(",")[0] if name in _COMPARED else True
    yield "the aspect ratio", round(float(stream.sample_aspect_ratio or 1), 2)
    for name in ("color_primaries", "color_trc", "colorspace"):
        if (value := getattr(stream.codec_context, name)) != _UNSPECIFIED:
            yield f"the {name}", value


def _descriptions(container: InputContainer) -> list[str]:
    """Return FFmpeg's text on each stream. PyAV shows side data and data codecs nowhere else."""
    if len(container.streams) == len(container.streams.audio):
        return [""] * len(container.streams)
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    try:
        text = container.dumps_format()  # type: ignore[attr-defined]
    finally:
        av.logging.set_level(level)
    pieces = re.split(r"^ +Stream #0:(\d+)", text, flags=re.M)
    texts = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    return [texts.get(str(stream.index), "") for stream in container.streams]
