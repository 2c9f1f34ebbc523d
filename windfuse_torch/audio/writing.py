"""Audio and video files, written whole or not at all."""

import errno
import io
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import av
import numpy as np
import soundfile
from torch import Tensor

from windfuse_torch.audio import ogg, pcm, wav
from windfuse_torch.audio.demuxing import (
    chapters,
    container_tags,
    info_chunks,
    open_chunks,
    open_container,
    placeless_tags,
)
from windfuse_torch.audio.encodings import (
    TRACKED_MUXERS,
    VIDEO_MUXERS,
    Encoding,
    choose_encoding,
    drops_picture,
    is_own_type,
    new_tracks,
    own_suffix,
    too_long,
)
from windfuse_torch.audio.limiter import limited
from windfuse_torch.audio.muxing import Muxing
from windfuse_torch.audio.reading import native_name
from windfuse_torch.audio.remuxing.boxes import Movie, swap_sound
from windfuse_torch.audio.remuxing.contents import (
    CHAPTERS,
    COVER,
    FILE,
    PICTURE,
    SOUND,
    SPHERE,
    input_parts,
    lacking,
)
from windfuse_torch.audio.remuxing.streams import QUICKTIME
from windfuse_torch.audio.source import AudioFile, Chunk, Names, in_blocks, resampled
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line
from windfuse_torch.files import atomic_path

_BLOCK = 1 << 12  # Short enough to interleave with a picture, and for the Vorbis encoder's stack.
_HIGHEST_BASS = 250  # Hz
_LEAST_LOST_ENERGY = 1e-3  # Less in an LFE is rounding noise.
_PLAIN = Encoding("WAV", "PCM_16")


def write_audio(
    path: Path,
    blocks: Iterable[Tensor],
    rate: int,
    encoding: Encoding = _PLAIN,
    overwrite: bool = False,
    channels: int = 1,
    like: AudioFile | None = None,
    used: Collection[int] | None = None,
) -> None:
    """Write (time,) or (channels, time) blocks, with all else of `like`, or warn of what is not.

    An `encoding` with `kept` channels sets their number and layout; `channels` is for sound that
    has no `like`. `used` lists the channels of `like` that went into the enhancement, sensors
    included; by default all did. Their tracks are replaced, and any other is copied.
    If the format cannot hold all samples, it keeps what fitted, and an error says so.
    """
    if like is None:
        like = AudioFile(path, rate, channels, lambda: iter(()), "", "", seekable=False)
        encoding = encoding._replace(kept=tuple(range(channels)))
    output = _Output(rate, encoding, like, range(like.channels) if used is None else used)
    if output.rate != rate:  # FFmpeg's resampler would swallow a very short sound.
        blocks = resampled(blocks, rate, output.rate)
    room = encoding.capacity // max(1, len(encoding.kept))
    overflowed = False
    lfe = _LfeMonitor(output)

    def fitting() -> Iterator[np.ndarray]:
        nonlocal overflowed
        done = 0
        for block in in_blocks(limited(blocks, output.rate, encoding.subtype, path), _BLOCK):
            if overflowed := done + block.shape[-1] > room:
                yield from [block[:, : int(room - done)]] if done < room else []
                return
            done += block.shape[-1]
            lfe.add(block)
            yield block

    with atomic_path(path, overwrite) as partial:
        try:
            lost = output.write(partial, fitting())
        except av.FFmpegError as error:
            raise WindFuseError(f"{path}: cannot write: {error.strerror}") from error
        except _PictureLost as error:
            advice = _advice(output, error.args)
            notice = f"its picture cannot be copied into this type; {advice}"
            raise WindFuseError(f"{like.path}: {notice}") from error
        notices = [f"lacks {', '.join(dict.fromkeys(lost))}"] if lost else []
        if output.uncut:
            notices.append(f"shows {output.uncut} frames that had been cut out")
        notices += [_advice(output, lost)] if notices else []
        decoded = {track.stream for track in like.tracks}
        parts = input_parts(like).items() if encoding.container in TRACKED_MUXERS else ()
        if SOUND not in lost and any(p.name == SOUND and i not in decoded for i, p in parts):
            notices.append("a sound track that cannot be decoded is copied, with its wind")
        if lfe.excess > _LEAST_LOST_ENERGY:
            notices.append("a channel that is marked as the LFE has lost all but its bass")
    if notices:
        warnings.warn(f"{path}: {'; '.join(notices)}", WindFuseWarning, stacklevel=2)
    if overflowed:
        raise WindFuseError(f"{path}: {too_long(encoding, rate)}; it has those, and lacks the rest")


class _PictureLost(Exception):
    """A video's type does not hold the picture that is named."""


class _Output:
    """One output file, written by the route that keeps most of the input, `like`."""

    def __init__(
        self, rate: int, encoding: Encoding, like: AudioFile, used: Collection[int]
    ) -> None:
        self.rate = encoding.nearest_rate(rate)
        self.encoding = encoding
        self.like = like
        self.used = {*used, *encoding.kept}
        self.tracks = new_tracks(encoding, like, self.used)
        self.replaced = [track.replaces for track in self.tracks]
        consumed = {each.stream for each in like.tracks if self.used.intersection(each.channels)}
        self.merged = consumed.difference(self.replaced)
        self.uncut = 0  # Frames that the input hides, and the output shows.
        self.movie = None  # The input, if its sound can be swapped in place.
        if like.format == "MOV" and like.has_picture and encoding.container in ("mp4", "mov"):
            movie = Movie(like.path) if like.seekable else None
            if movie and (is_own_type(encoding, like) or movie.container == encoding.container):
                self.movie = movie if movie.can_swap({*self.replaced, *self.merged}) else None

    def write(self, path: Path, blocks: Iterable[np.ndarray], trial: bool = False) -> list[str]:
        """Write (channels, samples) blocks, and return what the file lacks.

        A `trial` copies only the start of each stream.
        """
        lost = [] if all(track.faithful for track in self.tracks) else ["the channels' layout"]
        if self.movie:
            if not trial:
                self._swap_sound(self.movie, path, blocks)
            return lost
        encoding = self.encoding
        like = self.like
        (track, *_) = self.tracks
        copied = []
        ordered = (block[track.rows] for block in blocks)
        if encoding.container in wav.FAMILY:
            _write_wav(path, ordered, self.rate, track.names, encoding, like)
            if like.chunks:
                return lost
        elif encoding.codec == "vorbis" and (tags := _tags(like, encoding)):
            with _beside(path) as sound:
                _write_with_soundfile(sound, ordered, self.rate, len(track.names), encoding)
                ogg.copy_with_tags(sound, path, tags)
        elif encoding.codec == "vorbis" or encoding.container == "w64":
            _write_with_soundfile(path, ordered, self.rate, len(track.names), encoding)
        else:
            muxing = self._muxing()
            self.uncut = muxing.write(path, blocks, trial)
            copied = list(muxing.copied)
        parts = {i: part for i, part in input_parts(like).items() if i not in self.merged}
        if encoding.container == "mov":  # It has a mark for 360 degrees, which few players read.
            lost += [f"{SPHERE} of {part.name}" for part in parts.values() if SPHERE in part.facts]
        if self.uncut and encoding.container not in QUICKTIME and CHAPTERS in parts[FILE].facts:
            lost.append(f"{CHAPTERS}' times")  # Frames before the start delay all but them.
        return lacking(path, parts, [*self.replaced, *copied]) + lost

    def _muxing(self) -> Muxing:
        """Return a muxing with every stream of the input that this type can hold.

        Each stream is tried by itself, since FFmpeg's tables do not tell what it can write.
        """
        like = self.like
        container = self.encoding.container
        muxing = Muxing(self.rate, self.encoding, self.tracks, _tags(like, self.encoding))
        try:
            if not like.seekable:
                return muxing
            open_container(like.path).close()
        except av.FFmpegError:  # Only our own readers understand it.
            return muxing
        muxing = replace(muxing, like=like)
        copied = []
        for index, part in input_parts(like).items():
            picture = part.name.startswith(PICTURE)
            wanted = container in (VIDEO_MUXERS if picture else TRACKED_MUXERS)
            if index in (FILE, *self.replaced, *self.merged) or not (wanted or part.name == COVER):
                continue
            if drops_picture(self.encoding, like) and part.name != SOUND:
                continue  # Telemetry, a drone's subtitles and a thumbnail can all hold the place.
            with suppress(av.FFmpegError, ValueError):
                replace(muxing, copied=[index]).write(scratch := io.BytesIO(), self.silence(), True)
                scratch.seek(0)
                if part.name not in lacking(scratch, {index: part}, [index]):
                    copied.append(index)
            if picture and index not in copied:
                raise _PictureLost(part.name)
        return replace(muxing, copied=copied)

    def _swap_sound(self, movie: Movie, path: Path, blocks: Iterable[np.ndarray]) -> None:
        """Encode the sound into a file of its own, and put that into a copy of `movie`."""
        muxing = Muxing(self.rate, self.encoding, self.tracks, start=self.like.origin)
        with _beside(path) as sound:
            muxing.write(sound, blocks)
            swap_sound(movie, Movie(sound), path, self.replaced, self.merged)

    def silence(self) -> list[np.ndarray]:
        """Return a short sound for a trial."""
        return [np.zeros((max(1, len(self.encoding.kept)), _BLOCK), np.float32)]


class _LfeMonitor:
    """Measures the treble in channels that a lossy codec takes for the LFE, and so filters.

    Some of those are microphones. `excess` is positive if they have much above the bass.
    """

    def __init__(self, output: _Output) -> None:
        tracks = output.tracks if output.encoding.is_lossy else []
        if output.encoding.codec == "vorbis":  # It treats the LFE apart only in 5.1.
            tracks = [each for each in tracks if len(each.names) == 6]
        self.rows = [each.rows[each.names.index("LFE")] for each in tracks if "LFE" in each.names]
        self.slope = 2 * math.pi * _HIGHEST_BASS / output.rate
        self.excess = 0.0

    def add(self, block: np.ndarray) -> None:
        samples = block[self.rows]
        self.excess += np.square(np.diff(samples)).sum() - np.square(self.slope * samples).sum()


def _advice(output: _Output, lost: Collection[str]) -> str:
    """Name the type that lacks the least, by trying each, if it has all that was `lost`."""
    like = output.like
    fewest = math.inf
    advice = "keep the original"
    if not like.seekable and not like.chunks:
        return "only tags are copied from a pipe, so name the file or keep it"
    others = (".mkv", ".mov", ".mp4") if like.has_picture else (".flac", ".mp3", ".m4a", ".mkv")
    with TemporaryDirectory() as folder:
        for suffix in dict.fromkeys((own_suffix(like.path).lower(), *others)):
            with suppress(WindFuseError, av.FFmpegError, _PictureLost):
                path = Path(folder, f"trial{suffix}")
                encoding = choose_encoding(path, like, kept=output.encoding.kept)
                other = _Output(output.rate, encoding, like, output.used)
                left = other.write(path, other.silence(), trial=True)
                helps = set(left).isdisjoint(lost) and (other.movie or not output.uncut)
                if helps and encoding.container != output.encoding.container and len(left) < fewest:
                    fewest = len(left)
                    advice = f"{suffix} keeps {'that' if left else 'all'}"
            if not fewest:
                break
    return advice


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """Yield a temporary name on the same disk, since the usual folder may be small."""
    with TemporaryDirectory(prefix=path.stem, dir=path.parent) as folder:
        yield Path(folder, path.name)


def wav_chunks(like: AudioFile | None) -> Sequence[Chunk]:
    """Return the chunks for a WAV output: the input's own, or else its tags."""
    return (like.chunks or info_chunks(_tags(like, _PLAIN))) if like else ()


def _tags(like: AudioFile, encoding: Encoding) -> Mapping[str, str]:
    """Return the tags for an output, with chapters where the type holds them as tags."""
    tags = placeless_tags(like.tags) if drops_picture(encoding, like) else like.tags
    with suppress(av.FFmpegError):
        if like.chunks:
            with open_chunks(like.chunks) as container:
                tags = container_tags(container)
        if like.seekable and encoding.container in ogg.COMMENTED:
            with open_container(like.path) as container:
                tags = {**tags, **ogg.chapter_tags(chapters(container, like.origin))}
    return tags


def _write_wav(
    path: Path,
    blocks: Iterable[np.ndarray],
    rate: int,
    names: Names,
    encoding: Encoding,
    like: AudioFile,
) -> None:
    """Write a WAV. libsndfile would neither carry chunks over nor turn into RF64 late."""
    (container, subtype, *_) = encoding
    chunks = list(wav_chunks(like))
    frames = 0
    width = len(names) * pcm.SAMPLE_BYTES[subtype]
    # A size that is surely small gets the plain header, which the simplest readers expect.
    growing = bool(like.format) and not (like.exact and like.frames * width < wav.LARGEST_RIFF / 2)
    layout = container, rate, names, subtype, chunks
    with path.open("wb") as file:
        file.write(wav.header(*layout, frames, growing=growing))
        for block in blocks:
            file.write(pcm.encode(block.T.ravel(), subtype))
            frames += block.shape[-1]
        # On a pipe, chunks that follow the sound have arrived only now.
        trailer = bytes(frames * width % 2) + wav.packed(wav_chunks(like)[len(chunks) :])
        file.write(trailer)
        file.seek(0)
        file.write(wav.header(*layout, frames, len(trailer), growing))


def _write_with_soundfile(
    path: Path, blocks: Iterable[np.ndarray], rate: int, channels: int, encoding: Encoding
) -> None:
    """Write Vorbis or Wave64 through libsndfile.

    PyAV's wheels lack libvorbis, and FFmpeg counts the padding of Wave64 as sound.
    """
    subtype = "VORBIS" if encoding.codec == "vorbis" else encoding.subtype
    name = native_name(path)
    written = 0
    try:
        with soundfile.SoundFile(
            name, "w", rate, channels, subtype, format=encoding.container
        ) as file:
            for block in blocks:
                file.write(block.T)
                written += block.shape[-1]
        # The encoder does not report a failure of its last write, so read the end back.
        with soundfile.SoundFile(name) as file:
            file.seek(max(0, written - 1))
            complete = len(file.read(1)) == 1
    except (soundfile.SoundFileError, AssertionError) as error:
        cause = one_line(Exception(getattr(error, "error_string", "a write fell short")))
        hint = "; is the disk full?" if written or "System" in cause else ""
        raise OSError(errno.EIO, f"{cause.rstrip('.')}{hint}") from error
    if not complete:
        raise OSError(errno.EIO, "the end is missing; is the disk full?")
