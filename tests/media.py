"""Sound and video files as other programs write them, and readers that do not depend on ours."""

import io
import struct
from contextlib import ExitStack
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import av
import numpy as np
import torch

from windfuse_torch.audio.pipes import Pipe, open_pipe
from windfuse_torch.audio.reading import open_audio

RATE = 48_000
FRAME_RATE = 25
_STEP = 4800


@cache
def noise(seconds=1.0, rate=RATE, channels=2, seed=0):
    """Return (channels, time) under 2 kHz, which every codec keeps and no shift matches."""
    count = round(seconds * rate)
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal((channels, count)))
    spectrum[:, round(2000 * seconds) :] = 0
    samples = np.fft.irfft(spectrum, count)
    return (0.1 * samples / samples.std()).astype(np.float32)


def encode(
    container,
    codec,
    tracks=None,
    rate=RATE,
    *,
    piped=False,
    starts=(0, 0),
    gap=(0, 0),
    picture=None,
    picture_start=0,
    rotation=0,
    size=32,
    tags=None,
    options=None,
    quality=None,
    layout=None,
):
    """Return a file's bytes. `starts` delays each track, and `gap` is left out; both in seconds."""
    data, tracks = io.BytesIO(), [noise(rate=rate)] if tracks is None else tracks
    target = SimpleNamespace(write=data.write) if piped else data
    with av.open(target, "w", container, container_options=options or {}) as output:
        output.metadata.update(tags or {})
        if picture:
            video = output.add_stream(picture, FRAME_RATE, width=size, height=size)
            video.codec_context.pix_fmt = {"prores": "yuv422p10le", "mjpeg": "yuvj420p"}.get(
                picture, "yuv420p"
            )
            video.codec_context.thread_count = 1
            if rotation:
                video.set_display_rotation(rotation)
        layouts = [layout or f"{len(each)}c" for each in tracks]
        streams = [output.add_stream(codec, rate, layout=each) for each in layouts]
        for stream in streams:
            stream.codec_context.options = {"strict": "experimental"} | (quality or {})
            if codec == "wmav2":
                stream.codec_context.bit_rate = 128_000
        packets = []
        for index in range(round(FRAME_RATE * tracks[0].shape[-1] / rate) if picture else 0):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32), 4 * index % 256, np.uint8), "gray")
            frame.pts = index + round(picture_start * FRAME_RATE)
            frame.time_base = Fraction(1, FRAME_RATE)
            packets += video.encode(frame)
        packets += video.encode(None) if picture else []
        for stream, samples, start in zip(streams, tracks, starts, strict=False):
            for first in range(0, samples.shape[-1], _STEP):
                part = samples[:, first : first + _STEP].T.reshape(1, -1)
                frame = av.AudioFrame.from_ndarray(
                    part.copy(), "flt", stream.codec_context.layout.name
                )
                frame.rate, frame.time_base = rate, Fraction(1, rate)
                frame.pts = first + round(start * rate)
                packets += stream.encode(frame)
            packets += stream.encode(None)
        for packet in sorted(packets, key=lambda each: (each.dts or 0) * each.time_base):
            time = (packet.pts or 0) * packet.time_base
            if packet.stream.type == "video" or not gap[0] <= time < gap[1]:
                output.mux(packet)
    return data.getvalue()


def chunk(label, body):
    return label + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def wav_bytes(data, rate=RATE, bits=16, block=4, size=None, before=b"", after=b""):
    """Return a two-channel WAV that claims `size` bytes of sound."""
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, rate, rate * block, block, bits))
    size = len(data) if size is None else size
    total = struct.pack("<I", min(2**32 - 1, 36 + len(before) + size + len(after)))
    return b"".join(
        [b"RIFF", total, b"WAVE", layout, before, b"data", struct.pack("<I", size), data, after]
    )


def integers(samples, bits=16, dtype="<i2"):
    return (samples.T * 2 ** (bits - 1)).round().astype(dtype).tobytes()


def plain_decode(data):
    """Return every sample of the first track, as FFmpeg decodes it."""
    with av.open(io.BytesIO(data)) as container:
        converter = av.AudioResampler("flt")
        frames = [part for each in container.decode(audio=0) for part in converter.resample(each)]
    return np.concatenate([f.to_ndarray().reshape(-1, f.layout.nb_channels) for f in frames]).T


def from_file(data, folder):
    """Read under a name that says nothing of the content."""
    (folder / "take").write_bytes(data)
    return samples_of(folder / "take")


def samples_of(path):
    return torch.cat(list(open_audio(path).blocks()), -1).numpy()


def from_pipe(data, folder=None):
    with ExitStack() as cleanup:
        pipe = Pipe(io.BufferedReader(io.BytesIO(data)), cleanup)
        return torch.cat(list(pipe.blocks(open_pipe(pipe))), -1).numpy()


def place(excerpt, samples):
    """Return the index in the (time,) `samples` at which `excerpt` fits best."""
    size = 1 << (len(samples) + len(excerpt)).bit_length()
    spectra = np.fft.rfft(samples, size), np.fft.rfft(excerpt, size)
    return int(np.fft.irfft(spectra[0] * spectra[1].conj()).argmax())


def delay(samples, second, rate=RATE, channel=0):
    """Return by how many seconds `samples` are late, where `noise` was at `second`."""
    first = round(second * rate)
    return (place(noise(rate=rate)[channel, first : first + rate // 10], samples) - first) / rate
