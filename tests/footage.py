"""Files with all that cameras and editors put beside the sound, written by the ffmpeg program."""

import struct
import subprocess

H264 = "-c:v libx264 -g 10 -bf 2"
HEVC = "-c:v libx265 -x265-params log-level=none:keyint=10:open-gop=0:pools=none:frame-threads=1"
VP9 = "-c:v libvpx-vp9 -deadline realtime"
_ANY = {"tags", "aspect", "colours"}
_TRACKS = _ANY | {"subtitles", "chapters", "language", "commentary"}
_BOXES = _TRACKS | {"rotation", "timecode", "location", "telemetry", "sphere", "maker"}
_BOXES |= {"start cut", "middle cut", "end cut"}
# A file's name, how it is encoded, and the extras that it can have.
KINDS = {
    "h264.mp4": (H264, _BOXES | {"cover"}),
    "hevc.mp4": (f"{HEVC} -tag:v hvc1", _BOXES | {"dolby"}),
    "streamed.mp4": (f"{H264} -movflags +faststart", _TRACKS | {"rotation", "telemetry"}),
    "fragments.mp4": (f"{H264} -movflags +frag_keyframe", _ANY | {"rotation", "commentary"}),
    "h264.m4v": (H264, _TRACKS),
    "h264.mov": (H264, _BOXES),
    "prores.mov": ("-c:v prores -c:a pcm_s24le", _BOXES),
    "h264.mkv": (f"{H264} -c:a flac", _TRACKS | {"font", "stereo"}),
    "mpeg4.mkv": ("-c:v mpeg4 -bf 2 -c:a ac3", _TRACKS | {"font"}),
    "vp9.webm": (VP9, _TRACKS | {"stereo"}),
    "vp8.webm": ("-c:v libvpx -c:a libvorbis", _TRACKS),
    "h264.avi": (f"{H264} -c:a pcm_s16le", _ANY | {"commentary"}),
    "mpeg4.avi": ("-c:v mpeg4 -bf 2 -c:a pcm_s16le", _ANY),
    "mjpeg.avi": ("-c:v mjpeg -c:a pcm_s16le", _ANY),
    "h264.mts": (f"{H264} -flags +ildct -c:a ac3", _ANY | {"language", "commentary"}),
    "hevc.ts": (f"{HEVC} -c:a aac", _ANY | {"language", "commentary"}),
    "mpeg2.mpg": ("-c:v mpeg2video -bf 2", {"colours"}),
    "mpeg2.mxf": ("-c:v mpeg2video -bf 2", {"timecode"}),
    "h264.flv": (f"{H264} -c:a aac", _ANY),
    "theora.ogv": ("-c:v libtheora -c:a libvorbis", {"tags", "aspect"}),
    "wmv2.wmv": ("-c:v wmv2", {"tags", "aspect", "chapters"}),
    "tape.dv": ("-s 720x576 -ac 2 -t 0.6", {"aspect", "timecode"}),
    "aac.m4a": ("", {"tags", "cover", "chapters", "language", "commentary"}),
    "song.mp3": ("", {"tags", "cover", "chapters"}),
    "song.flac": ("", {"tags", "cover"}),
    "song.ogg": ("", {"tags", "chapters", "language"}),
    "song.opus": ("", {"tags", "chapters"}),
    "song.aiff": ("-write_id3v2 1", {"tags", "cover"}),
    "song.wav": ("", {"tags"}),
}
LOCATION = "com.apple.quicktime.location.ISO6709"
_FLAGS = {
    "tags": "-metadata title=Pass -metadata artist=Zoë -metadata comment=Windy "
    "-metadata creation_time=2024-01-02T03:04:05Z",
    "aspect": "-aspect 16:9",
    "colours": "-color_primaries bt2020 -color_trc arib-std-b67 -colorspace bt2020nc",
    "language": "-metadata:s:a:0 language=fin -metadata:s:a:0 title=Helmet",
    "timecode": "-timecode 10:00:00:05",
    "location": f"-movflags +use_metadata_tags -metadata {LOCATION}=+47.0+008.0/",
    "stereo": "-metadata:s:v stereo_mode=left_right",
    "font": "-attach words.srt -metadata:s:t mimetype=font/ttf",
}
_TEXTS = {
    "words.srt": "1\n00:00:00,200 --> 00:00:00,400\nHello\n\n"
    "2\n00:00:00,900 --> 00:00:01,100\nUp here\n",
    "chapters.txt": ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/10\nSTART=0\nEND=5\ntitle=Uphill\n"
    "[CHAPTER]\nTIMEBASE=1/10\nSTART=5\nEND=12\ntitle=Downhill\n",
}


def ffmpeg(folder, flags):
    subprocess.run(["ffmpeg", "-v", "error", "-y", *flags.split()], cwd=folder, check=True)


def footage(folder, name, extras=()):
    """Write 1.2 s of one of the `KINDS`. The sound to enhance is in its first sound track."""
    suffix, (codecs, possible) = name.partition(".")[2], KINDS[name]
    assert possible.issuperset(extras)
    inputs, flags = [], [codecs, *(_FLAGS.get(each, "") for each in sorted(extras))]

    def add(source, settings="", option="-map"):
        flags.append(f"{option} {len(inputs)} {settings}")
        inputs.append(f"-f lavfi -i {source}" if "=" in source else f"-i {source}")

    for file, text in _TEXTS.items():
        (folder / file).write_text(text)
    if moving := not name.startswith(("song", "aac")):
        add("testsrc2=s=64x48:r=25:d=1.2,noise=alls=40:allf=t")
    add("anoisesrc=d=1.2:a=0.3:seed=1,lowpass=2000")
    if "commentary" in extras:
        add("anoisesrc=d=1.2:a=0.3:seed=2", "-disposition:a:1 comment -metadata:s:a:1 language=swe")
    text = {"mkv": "srt", "webm": "webvtt"}.get(suffix, "mov_text")
    if "subtitles" in extras:
        add("words.srt", f"-c:s {text} -metadata:s:s:0 language=dan -disposition:s:0 forced")
    if "telemetry" in extras:
        add("words.srt", "-c:s mov_text -tag:s tx3g")
    if "cover" in extras:
        add(
            "color=red:s=16x16:d=0.04",
            f"-c:v:{moving:d} png -disposition:v:{moving:d} attached_pic",
        )
    if "chapters" in extras:
        add("chapters.txt", option="-map_chapters")
    ffmpeg(folder, " ".join([*inputs, "-threads 1", *flags, name]))
    if suffix in ("mp4", "mov"):
        (folder / name).write_bytes(_edited((folder / name).read_bytes(), extras))
    return folder / name


def box(label, body):
    return struct.pack(">I4s", 8 + len(body), label) + body


def changed(data, path, change):
    """Apply `change` to the body of each box at a path such as "moov trak"."""
    (label, _, rest), done = path.partition(" "), b""
    while data:
        size, own = struct.unpack_from(">I4s", data)
        body, data = data[8:size], data[size:]
        if own == label.encode():
            body = changed(body, rest, change) if rest else change(body)
        done += box(own, body)
    return done


def _edited(data, extras):
    """Add what the program cannot. An index may grow only if it follows the samples."""

    def picture(track):
        if b"vmhd" in track and "rotation" in extras:
            turn = struct.pack(">5i", 0, 1 << 16, 0, -1 << 16, 0)
            track = changed(track, "tkhd", lambda body: body[:40] + turn + body[60:])
        return changed(track, "mdia minf stbl stsd", marked) if b"vmhd" in track else track

    def marked(table):
        more = box(b"dvvC", bytes([1, 0, 16, 37, 64]) + bytes(19)) if "dolby" in extras else b""
        if "sphere" in extras:
            projection = box(b"proj", box(b"prhd", bytes(16)) + box(b"equi", bytes(20)))
            more += box(b"sv3d", box(b"svhd", bytes(5)) + projection)
        return table[:8] + box(table[12:16], table[16:] + more)

    def cut(track):
        (scale,) = struct.unpack_from(">I", track, track.index(b"mdhd") + 16)
        (lead,) = struct.unpack_from(">i", track, track.index(b"elst") + 16)
        times = [120 * ("start cut" in extras), *[600, 880] * ("middle cut" in extras)]
        times.append(1080 if "end cut" in extras else 1200)
        spans = list(zip(times[::2], times[1::2], strict=True))
        edits = [struct.pack(">IiI", b - a, lead + a * scale // 1000, 1 << 16) for a, b in spans]
        table = struct.pack(">II", 0, len(spans)) + b"".join(edits)
        return (
            changed(track, "edts elst", lambda _: table)
            if b"vmhd" in track or b"smhd" in track
            else track
        )

    data = changed(data, "moov trak", picture)
    if any(each.endswith("cut") for each in extras):
        data = changed(data, "moov trak", cut)
    if "telemetry" in extras:  # The last subtitles become a GoPro's track.
        data = b"gpmd".join(data.rsplit(b"tx3g", 1))
        data = b"meta".join(data.rsplit(b"sbtl", 1))
    if "maker" in extras:
        data = changed(data, "moov", lambda body: body + box(b"udta", box(b"HMMT", bytes(8))))
        data += b"\xff\xff\xff\xffgyroscope, found from the end"
    return data
