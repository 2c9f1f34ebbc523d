"""The main jobs as a user runs them: each in a process of its own, from an empty folder.

They use the package that is installed, and scripts/run_versions.py runs them on each supported
Python, and on the lowest and the newest libraries.
"""

import csv
import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile
import torch

from media import encode
from support import RATE, RECORDINGS, ROOT, calm, needs_recordings, read, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.dsp.resampling import resample

pytestmark = pytest.mark.slow
VIDEO_RATE = 48_000
WINDFUSE = "-m", "windfuse_torch"


@pytest.fixture
def python(tmp_path):
    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def pictures_and_sound(path):
    """Return a video's coded pictures, and its one channel of sound at 16 kHz."""
    with av.open(path) as video:
        pictures = [bytes(packet) for packet in video.demux(video=0) if packet.size]
    with av.open(path) as video:
        sound = np.concatenate([frame.to_ndarray()[0] for frame in video.decode(audio=0)])
    return pictures, resample(torch.from_numpy(sound), VIDEO_RATE, RATE)


def enhanced_as_video(python, folder, sound):
    """Put (time,) at 16 kHz into a video, and return the sound of the enhanced video."""
    track = resample(sound[None], RATE, VIDEO_RATE).numpy()
    (folder / "ride.mp4").write_bytes(encode("mp4", "aac", [track], VIDEO_RATE, picture="mpeg4"))
    python(*WINDFUSE, "enhance", "ride.mp4", "-o", "clean.mp4")
    pictures, _ = pictures_and_sound(folder / "ride.mp4")
    copied, speech = pictures_and_sound(folder / "clean.mp4")
    assert copied == pictures != []
    return speech[: len(sound)]


def test_a_video_is_enhanced(python, tmp_path):
    clean, noisy = 0.5 * calm()[0], 0.5 * windy()[0]
    assert snr_db(clean, enhanced_as_video(python, tmp_path, noisy)) > snr_db(clean, noisy) + 5


@needs_recordings
def test_a_video_of_real_wind_loses_its_rumble_and_keeps_its_speech(python, tmp_path):
    samples, rate = soundfile.read(RECORDINGS / "speech_in_wind/iphone1.wav", always_2d=True)
    noisy = resample(torch.from_numpy(samples[:, 0]).float(), rate, RATE)
    before = torch.fft.rfft(noisy).abs().square()
    after = torch.fft.rfft(enhanced_as_video(python, tmp_path, noisy)).abs().square()
    hertz = torch.fft.rfftfreq(len(noisy), 1 / RATE)
    rumble, speech = hertz < 80, (hertz > 1000) & (hertz < 4000)
    assert after[rumble].sum() < 0.1 * before[rumble].sum()
    assert after[speech].sum() > 0.1 * before[speech].sum()


def test_a_dictionary_is_trained(python, tmp_path):
    python(ROOT / "scripts/train.py", "dict=speech")
    (path,) = tmp_path.rglob("speech.safetensors")
    speech = WindFuse.from_pretrained(path, "fusion")(*windy(1))
    assert snr_db(calm(1)[0], speech) > snr_db(calm(1)[0], windy(1)[0]) + 2


def test_lambda_is_swept(python, tmp_path):
    python(ROOT / "scripts/sweep.py", "-m", "lambda=0.01,0.1")
    (page,) = tmp_path.rglob("report.html")
    with page.with_name("results.csv").open(encoding="utf-8-sig") as table:
        assert {float(row["lambda"]) for row in csv.DictReader(table)} == {0.01, 0.1}


def test_a_network_is_trained_and_runs_in_onnxruntime(python, tmp_path):
    pytest.importorskip("onnxruntime")
    size = "network.channels=4", "network.hidden=8", "schedule.steps=2", "schedule.batch=2"
    python(*WINDFUSE, "train-network", *size, "workers=0", "output=trained")
    model = tmp_path / "trained" / "network.safetensors"
    python(*WINDFUSE, "export", "--model", model, "--int8", "-o", "step.onnx")
    write(tmp_path / "noisy.wav", 0.5 * windy(1))
    python(ROOT / "scripts/run_onnx.py", "step.onnx", "noisy.wav", "clean.wav")
    expected = WindFuse.from_pretrained(model).stream().process(*0.5 * windy(1))
    assert snr_db(expected, read(tmp_path / "clean.wav")[: len(expected)]) > 20
