"""What ffprobe reports of an input, and each shown frame, is in the output or in the warning."""

import json
import re
import shutil
import struct
import subprocess
import warnings
import zlib

import av
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from footage import HEVC, KINDS, LOCATION, changed, ffmpeg, footage
from media import encode, noise, place, plain_decode, samples_of
from windfuse_torch import WindFuseError
from windfuse_torch.audio.encodings import choose_encoding
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.writing import write_audio

pytestmark = pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs ffmpeg and ffprobe")
TYPES = ".mp4 .mov .mkv .webm .m4v .m4a .mp3 .flac .ogg .opus .aiff .caf .wav".split()
# Tags that a muxer writes about itself.
TECHNICAL = "encoder software major_brand minor_version compatible_brands handler_name vendor_id"
TECHNICAL += " duration stereo_mode"
WORDS = {"audio": "sound", "subtitle": "subtitles", "data": "data track", "video": "picture"}
PICTURE = {"sample_aspect_ratio": "aspect ratio", "color_space": "colorspace"}
PICTURE |= {"color_transfer": "color_trc", "color_primaries": "color_primaries"}
PICTURE |= dict.fromkeys(("width", "height", "pix_fmt"), "never lost")


def rewrite(source, target, used=None, kept=()):
    """Write the first channel as the new sound, and return the one warning or ""."""
    audio = open_audio(source)
    blocks = [torch.from_numpy(samples_of(source)[list(kept) or 0])]
    encoding, used = choose_encoding(target, audio, kept=kept), used or audio.tracks[0].channels
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write_audio(target, blocks, audio.rate, encoding, True, like=audio, used=used)
    assert len(caught) <= 1
    return str(caught[0].message).removeprefix(f"{target}: ") if caught else ""


def probe(path):
    flags = "-v error -of json -show_format -show_streams -show_chapters -show_packets"
    command = ["ffprobe", *flags.split(), "-show_data_hash", "crc32", path]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    with av.open(path) as container:  # Only a new ffprobe reads the title of an MP4's track.
        for stream, own in zip(report["streams"], container.streams, strict=True):
            if "name" in own.metadata:
                stream["tags"].pop("name", None)
                stream["tags"]["title"] = own.metadata["name"]
    return report


def frames(path):
    """Return the time and the hash of each frame that is shown."""
    with av.open(path) as container:
        moving = [s for s in container.streams.video if not s.disposition & 1024]
        shown = container.decode(moving[0]) if moving else []
        found = [(f.time, zlib.crc32(f.to_ndarray().tobytes())) for f in shown]
        if container.format.name == "avi":  # It has no times, but for its rate.
            return [(index / 25, frame) for index, (_, frame) in enumerate(found)]
        return found


def tags(part):
    found = {key.lower(): value for key, value in part.get("tags", {}).items()}
    return {
        k: v.replace(".000000Z", "Z")
        for k, v in found.items()
        if k not in TECHNICAL.split() and v not in ("", "und")
    }


def word(stream):
    if stream["disposition"]["attached_pic"]:
        return "cover"
    return WORDS.get(stream["codec_type"], "attachment")


def parts(report):
    """Timecodes and chapters are compared as such, not by the tracks that carry them."""
    carriers = [("data", "tmcd"), ("data", "text")]
    return [
        s for s in report["streams"] if (s["codec_type"], s["codec_tag_string"]) not in carriers
    ]


def shown_packets(report, stream, start):
    """MP4 fills the time between subtitles with empty ones."""
    own = [each for each in report["packets"] if each["stream_index"] == stream["index"]]
    own = [each for each in own if "D" not in each["flags"] and int(each["size"]) > 2]
    return [(float(each.get("pts_time", 0)) - start, each["data_hash"]) for each in own]


def differences(source, before, target):
    """Yield, for each thing that the output lacks, a word that the warning must have."""
    after, old_frames, new_frames = probe(target), frames(source), frames(target)
    shift = delay(source, target)
    everywhere = {
        item for part in (after["format"], *after["streams"]) for item in tags(part).items()
    }
    yield from (key for key, value in tags(before["format"]).items() - everywhere)
    marks = [[(float(c["start_time"]), tags(c)) for c in r["chapters"]] for r in (before, after)]
    if marks[0] and marks[1] != [(pytest.approx(t + shift, abs=0.05), n) for t, n in marks[0]]:
        yield "chapters"
    unmatched = parts(after)
    enhanced = next(each for each in before["streams"] if each["codec_type"] == "audio")
    for old in parts(before):
        new = next((each for each in unmatched if word(each) == word(old)), None)
        if new is None:
            yield word(old)
            continue
        unmatched.remove(new)
        if word(old) == "cover":
            old_data, new_data = shown_packets(before, old, 0), shown_packets(after, new, 0)
            assert old_data[0][1] == new_data[0][1]
            continue
        for key, value in tags(old).items() - tags(new).items() - tags(after["format"]).items():
            if key not in ("creation_time", "timecode") or (key, value) not in everywhere:
                yield key
        alone = sum(word(each) == word(old) for each in parts(after)) == 1
        for key, value in old["disposition"].items():
            if value > new["disposition"][key] and not (key == "default" and alone):
                yield key
        if word(old) == "picture":
            for key, name in PICTURE.items():
                if old.get(key, "1:1") not in ("1:1", new.get(key)):
                    yield name
            for each in old.get("side_data_list", []):
                name = each["side_data_type"]
                if each not in new.get("side_data_list", []) and name[:3] not in ("CPB", "Dis"):
                    yield name
            if rotation(source) != rotation(target):
                yield "Display Matrix"
            if [frame for _, frame in old_frames] != [frame for _, frame in new_frames]:
                assert {each for _, each in old_frames} < {each for _, each in new_frames}
                yield f"shows {len(new_frames) - len(old_frames)} frames that had been cut out"
            for time, frame in (each for each in old_frames if each[0] is not None):
                assert min(abs(t - shift - time) for t, same in new_frames if same == frame) < 0.002
        elif old is not enhanced:
            assert (
                old.get("extradata_hash") == new.get("extradata_hash") or word(old) != "attachment"
            )
            assert old.get("codec_name") == new.get("codec_name")
            old_data, new_data = shown_packets(before, old, 0), shown_packets(after, new, shift)
            if before["format"]["format_name"] != "mpegts":  # There, AAC has headers of its own.
                times = {data: time for time, data in new_data}
                for time, data in old_data[2:] if word(old) == "sound" else old_data:
                    assert times[data] == pytest.approx(time, abs=0.008), word(old)
    assert not unmatched


def rotation(path):
    """Only a new ffprobe reads Matroska's."""
    with av.open(path) as container:
        return next(container.decode(video=0)).rotation


def delay(source, target):
    """Return by how many seconds the target's clock is ahead, to judge by the sound at 48 kHz."""
    with av.open(target) as container:
        start = next(container.decode(audio=0)).time
    found = place(
        samples_of(source)[0, 12_000:60_000], plain_decode(target.read_bytes())[0, :96_000]
    )
    return start + (found - 12_000) / 48_000 - open_audio(source).origin


def check(source, suffix, before=None):
    """Return the warning, or the refusal. The type that it advises must keep its word."""
    target = source.with_name(f"out{suffix}")
    target.unlink(missing_ok=True)
    try:
        notice = rewrite(source, target)
    except WindFuseError as error:
        notice = str(error)
        assert "its picture cannot be copied" in notice
        assert not target.exists()
    else:
        unnamed = [
            w for w in differences(source, before or probe(source), target) if w not in notice
        ]
        assert not unnamed, (unnamed, notice)
    if advice := re.search(r"; (\.\w+) keeps (all|that)", notice):
        left = rewrite(source, source.with_name(f"advised{advice[1]}"))
        assert not left if advice[2] == "all" else not named(left) & named(notice)
    else:
        assert not notice or "keep the original" in notice
    return notice


def named(notice):
    return set(notice.removeprefix("lacks ").partition(";")[0].split(", "))


@settings(max_examples=10, phases=[Phase.generate])  # Each example starts three programs.
@given(
    st.sampled_from(sorted(KINDS)), st.sampled_from(TYPES[:4]) | st.sampled_from(TYPES), st.data()
)
@pytest.mark.slow
def test_all_is_in_the_output_or_in_the_warning(tmp_path, name, suffix, data):
    extras = data.draw(st.sets(st.sampled_from(sorted(KINDS[name][1])), min_size=1))
    check(footage(tmp_path, name, extras), suffix)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["h264.mp4", "hevc.mp4", "prores.mov", "h264.m4v", "h264.mkv", "vp9.webm", "aac.m4a"]
)
def test_its_own_type_holds_everything(name, tmp_path):
    source = footage(tmp_path, name, KINDS[name][1] - {"location"})
    assert not check(source, source.suffix)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "extras", "suffix", "notice"),
    [
        ("h264.mp4", {"end cut", "aspect"}, ".mkv", "^shows 1 frames"),
        ("h264.mov", {"start cut", "telemetry", "sphere", "aspect"}, ".mp4", "^$"),
        ("h264.mov", {"middle cut", "commentary"}, ".mp4", r"^shows \d+ frames .*; .mov keeps all"),
        ("hevc.mp4", {"dolby", "maker"}, ".mov", r"DOVI.*\(HMMT\).*\(trailer\); .mp4 keeps all"),
        ("h264.mov", {"start cut", "chapters", "language"}, ".mkv", "^lacks the chapters' times;"),
        ("h264.avi", {}, ".mp4", "^$"),
        ("tape.dv", {"timecode"}, ".mov", "^$"),
        ("tape.dv", {"aspect"}, ".mkv", "^$"),
        ("wmv2.wmv", {"aspect"}, ".mkv", "^$"),
        ("song.mp3", {"chapters"}, ".opus", "^$"),
    ],
)
def test_another_type_holds_what_it_can(name, extras, suffix, notice, tmp_path):
    assert re.search(notice, check(footage(tmp_path, name, extras), suffix))


@pytest.mark.slow
def test_a_phone_keeps_its_place_under_the_same_key(tmp_path):
    source = footage(tmp_path, "h264.mov", {"location"})
    for target in (tmp_path / "a.mov", tmp_path / "a.mp4"):
        assert not rewrite(source, target)
        with av.open(target) as container:
            assert LOCATION in container.metadata


@pytest.mark.parametrize("suffix", [".flac", ".mp3", ".m4a", ".ogg", ".opus", ".aiff", ".wav"])
@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
@pytest.mark.slow
def test_sound_from_a_video_carries_no_place(name, suffix, tmp_path):
    place = "+12.3456-065.4321/"
    (tmp_path / "drone.srt").write_text(f"1\n00:00:00,000 --> 00:00:00,400\n{place}\n")
    subtitles = "-c:s mov_text" if name == "a.mp4" else ""
    tags = " ".join(f"-metadata {key}={place}" for key in ("location", "comment", LOCATION))
    ffmpeg(
        tmp_path,
        f"-f lavfi -i testsrc=d=0.5:s=32x32 -f lavfi -i sine=d=0.5 -i drone.srt {tags} "
        f"-metadata title=Pass -metadata:s:a gps={place} {subtitles} {name}",
    )
    rewrite(tmp_path / name, target := tmp_path / f"b{suffix}")
    assert b"12.3456" not in target.read_bytes()
    with av.open(target) as container:
        tags = container.metadata | container.streams.audio[0].metadata
    tags = {key.lower(): value for key, value in tags.items()}
    assert tags["title"] == "Pass"
    assert "12.3456" not in str(tags)


def test_the_content_tells_a_camera_s_own_type(tmp_path):
    source = footage(tmp_path, "h264.mp4", {"maker"}).rename(tmp_path / "ride.insv")
    assert not rewrite(source, target := tmp_path / "a.mp4")
    assert target.read_bytes().endswith(b"found from the end")
    assert b"HMMT" in target.read_bytes()


def test_a_cover_whose_tag_names_the_wrong_type(tmp_path):
    source = footage(tmp_path, "song.mp3", {"cover"})
    source.write_bytes(source.read_bytes().replace(b"image/png\0", b"image/jpg\0"))
    for suffix in (".mp3", ".m4a", ".flac"):
        assert not rewrite(source, tmp_path / f"a{suffix}")
        with av.open(tmp_path / f"a{suffix}") as container:
            assert next(container.decode(video=0)).width == 16


@pytest.mark.slow
def test_joined_clips_with_other_settings(tmp_path):
    scene = "-f lavfi -i testsrc2=s=64x64:d=0.4 -f lavfi -i anoisesrc=d=0.4"
    for size in (16, 32):
        ffmpeg(tmp_path, f"{scene} {HEVC}:ctu={size} -output_ts_offset {size} {size}.ts")
    parts = [tmp_path / "16.ts", tmp_path / "32.ts"]
    (joined := tmp_path / "joined.ts").write_bytes(b"".join(each.read_bytes() for each in parts))
    for sources, source, tag in [(parts[:1], parts[0], "hvc1"), (parts, joined, "hev1")]:
        assert not rewrite(source, target := tmp_path / "a.mp4")
        assert [h for _, h in frames(target)] == [h for p in sources for _, h in frames(p)]
        with av.open(target) as container:
            assert container.streams.video[0].codec_context.codec_tag == tag


def test_a_track_with_two_headers_does_not_fit_matroska(tmp_path):
    first = encode("flv", "aac", picture="libx264", piped=True)
    later = encode(
        "flv", "aac", picture="libx264", piped=True, size=48, picture_start=2, starts=[2]
    )
    (source := tmp_path / "stream.flv").write_bytes(first + later[13:])
    with pytest.raises(WindFuseError, match="cannot be copied into this type; .mov keeps all"):
        rewrite(source, tmp_path / "a.mkv")
    assert not rewrite(source, target := tmp_path / "a.mov")
    assert [h for _, h in frames(target)] == [h for _, h in frames(source)]


@pytest.mark.parametrize("suffix", [".mov", ".mkv"])
@pytest.mark.parametrize(
    ("used", "kept", "expected"),
    [([0, 1], [], [0]), ([0], [], [0, 1]), ([0, 1], [1], [1]), ([0, 1], [0, 1], [0, 1])],
)
def test_only_tracks_that_were_used_are_replaced(used, kept, expected, suffix, tmp_path):
    source, target = tmp_path / "in.mov", tmp_path / f"out{suffix}"
    source.write_bytes(encode("mov", "pcm_s16le", [noise()[:1], noise()[1:]], picture="mpeg4"))
    assert not rewrite(source, target, used, kept)
    assert len(open_audio(target).tracks) == len(expected)
    assert (samples_of(target) == samples_of(source)[expected]).all()
    if suffix == ".mov":  # No old sound is left in it, where no player would look.
        starts = [(row[:50] * 2**15).astype("<i2").tobytes() for row in samples_of(source)]
        assert [target.read_bytes().count(each) for each in starts] == [
            0 in expected,
            1 in expected,
        ]


def test_a_track_that_only_a_phone_decodes_is_copied_and_named(tmp_path):
    source, data = tmp_path / "in.mov", encode("mov", "pcm_s24le", [noise()] * 2, picture="mpeg4")
    source.write_bytes(b"apac".join(data.rsplit(b"in24", 2)))
    assert "cannot be decoded is copied, with its wind" in rewrite(source, tmp_path / "out.mov")
    assert b"apac" in (tmp_path / "out.mov").read_bytes()


def test_a_wrong_index_of_the_sound_wipes_no_picture(tmp_path):
    def misplaced(track):
        def into_the_picture(table):
            return table[:-4] + struct.pack(">I", data.index(b"mdat") + 4)

        return (
            changed(track, "mdia minf stbl stco", into_the_picture) if b"smhd" in track else track
        )

    source, data = tmp_path / "in.mov", encode("mov", "pcm_s16le", picture="mpeg4")
    source.write_bytes(changed(data, "moov trak", misplaced))
    rewrite(source, target := tmp_path / "out.mov")
    assert frames(target) == frames(source)


def test_a_second_movie_in_one_file_is_named(tmp_path):
    (source := tmp_path / "in.mp4").write_bytes(2 * encode("mp4", "aac", picture="mpeg4"))
    assert "second movie" in rewrite(source, target := tmp_path / "out.mp4")
    assert frames(target) == frames(source)
