"""The plug-in in real hosts."""

import math
import shutil
import subprocess

import pytest
import soundfile
import torch

from support import read, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.storage import Parts

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")]
INPUTS = {
    "windfuse": [0, 1],
    "windfuse_mono": [0],
    "windfuse_stereo": [0, 2],
    "windfuse_headset": [0, 2, 1],
}
ROLES = {  # For each output, which of the inputs are the reference, the sensor and the others.
    "windfuse": [(0, 1, [])],
    "windfuse_mono": [(0, None, [])],
    "windfuse_stereo": [(0, None, [1]), (1, None, [0])],
    "windfuse_headset": [(0, 2, [1])],
}


@pytest.fixture(scope="module")
def folder(untrained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladspa")
    WindFuse(Parts(network=untrained), "learned").save(folder / "mine.safetensors")
    arguments = "--format", "ladspa", "--model", folder, "-o", folder / "windfuse.so"
    assert main(["export", *map(str, arguments)]) == 0
    return folder


def in_ffmpeg(plugin, label, source, target, limit, wearer):
    """Not with latency=1, at which FFmpeg 5 aborts unless there are as many outputs as inputs."""
    effect = f"ladspa=file={plugin}:plugin={label}:controls=c0={limit}|c1={wearer}"
    filters = "-af", f"asetnsamples=333:p=0,{effect}"
    return ["ffmpeg", "-v", "error", "-i", source, *filters, "-c:a", "pcm_f32le", target]


def in_sox(plugin, label, source, target, limit, wearer):
    """It removes the latency that the plug-in reports."""
    effect = "ladspa", "-l", plugin, label, str(limit), str(wearer)
    return ["sox", source, "-c", str(len(ROLES[label])), target, *effect]


def hosted(host, *arguments):
    command = host(*arguments)
    if not shutil.which(command[0]):
        pytest.skip(f"no {command[0]}")
    return subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize("host", [in_ffmpeg, in_sox])
@pytest.mark.parametrize(
    ("label", "rate", "limit", "keep"),
    [
        ("windfuse", 48_000, 9, "wearer"),
        ("windfuse_mono", 44_100, 100, "voices"),
        ("windfuse_stereo", 16_000, 100, "voices"),
        ("windfuse_headset", 8000, 20, "wearer"),
    ],
)
def test_a_host_gives_what_python_does(host, label, rate, limit, keep, folder, tmp_path):
    acoustic, contact = 0.3 * windy(1)
    every = torch.stack([acoustic, contact, 0.3 * windy(1, 10)[0]])
    source = write(tmp_path / "in.wav", every[INPUTS[label]], rate, subtype="FLOAT")
    target, controls = tmp_path / "out.wav", (limit, int(keep == "wearer"))
    done = hosted(host, folder / "windfuse.so", label, source, target, *controls)
    assert done.returncode == 0, done.stderr
    channels, outputs = (
        torch.tensor(soundfile.read(each, always_2d=True)[0].T).float() for each in (source, target)
    )
    model = WindFuse.from_pretrained(
        folder, keep=keep, max_attenuation=None if limit > 99 else limit
    )
    latency = math.ceil(model.stream(rate).latency * rate - 1e-6)
    assert outputs.shape[1] >= rate - latency * (label != "windfuse_mono")
    for (own, sensor, others), found in zip(ROLES[label], outputs, strict=True):
        contact = torch.zeros(rate) if sensor is None else channels[sensor]
        expected = model.stream(rate).process(channels[own], contact, others=channels[others])
        found = found[latency:] if host is in_ffmpeg else found
        assert snr_db(expected[: rate - latency], found[: rate - latency]) > 60


@pytest.mark.parametrize(
    ("label", "wearer", "count"),
    [("windfuse_mono", 1, 1), ("windfuse_mono", 0, 0), ("windfuse", 1, 0)],
)
def test_the_wearer_without_a_sensor_is_warned_of_once(label, wearer, count, folder, tmp_path):
    source = write(tmp_path / "in.wav", 0.3 * windy(1)[INPUTS[label]])
    done = hosted(in_ffmpeg, folder / "windfuse.so", label, source, tmp_path / "o.wav", 100, wearer)
    assert done.stderr.count("has no effect: this plug-in has no sensor") == count


def test_the_background_is_kept_and_the_wearer_is_warned_of(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    assert cli("export", "--format", "ladspa", "--keep", "background").status == 0
    source = write(tmp_path / "in.wav", 0.3 * windy(1), subtype="FLOAT")
    done = hosted(in_sox, tmp_path / "windfuse.so", "windfuse", source, tmp_path / "o.wav", 100, 1)
    assert done.stderr.count("has no effect: the exported network was not trained for it") == 1
    expected = WindFuse.from_pretrained(keep="background").stream().process(*0.3 * windy(1))
    assert snr_db(expected[:14_000], read(tmp_path / "o.wav")[:14_000]) > 60


def test_a_rate_that_it_cannot_serve_is_refused(folder, tmp_path):
    source = write(tmp_path / "in.wav", windy(1), 4000)
    done = hosted(in_ffmpeg, folder / "windfuse.so", "windfuse", source, tmp_path / "o.wav", 100, 0)
    assert done.returncode
    assert "must be from 8000 to 192000, got 4000" in done.stderr


@pytest.mark.parametrize(("compiler", "cause"), [("no-such-cc", "set CC"), ("false", "failed")])
def test_without_a_compiler_nothing_is_written(compiler, cause, folder, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    cli("export", "--format", "ladspa", "--model", folder).assert_refused(cause)
    assert not list(tmp_path.iterdir())
