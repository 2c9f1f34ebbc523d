"""The C library against the Python stream."""

import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, ROOT, snr_db, stream_through, untrained_network, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.export.c_source import library_files
from windfuse_torch.functional.resampling import resample
from windfuse_torch.native.compiler import FAST, build, fixed_files
from windfuse_torch.native.library import CStream, load_library
from windfuse_torch.storage import Parts, load_network

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = "-pedantic -Wall -Wextra -Wshadow -Wdouble-promotion -Wconversion -Werror".split()
SANITISED = ["-std=c99", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
RATES = [16_000, 48_000]


def rough(rate):
    """Return silence, speech on an offset, clipping, NaN, and a fall of 80 dB, with treble."""
    talk = resample(windy(1), RATE, rate)
    talk = talk + 0.003 * torch.randn(talk.shape, generator=torch.Generator().manual_seed(1))
    broken, silence = talk.clone(), torch.zeros(2, rate // 4)
    broken[:, 3000:3400] = torch.tensor([[torch.nan], [-torch.inf]])
    parts = talk + 0.1, silence, (30 * talk).clamp(-1, 1), broken, 1e-4 * talk
    return torch.cat(parts, dim=-1)


def assert_matches(network, channels, rate, found, **options):
    """Each second is judged by itself, so that no loud one hides a quiet one."""
    stream = WindFuse(Parts(network=network), "learned", **options).stream(rate)
    expected = stream.process(*channels)
    found = torch.from_numpy(found.copy())
    count = min(len(found), len(expected))
    assert count >= channels.shape[1] - stream.latency * rate - 1
    for one, other in zip(expected[:count].split(rate), found[:count].split(rate), strict=True):
        assert snr_db(one, other) > 60


@pytest.fixture(scope="module")
def library(untrained):
    return load_library(library_files(untrained), STRICT)


@pytest.mark.parametrize("model", [None, "small"])
def test_the_shipped_networks_match_python(model):
    network = load_network(model)
    library = load_library(library_files(network), [*STRICT, "-march=native"])
    for rate in RATES:
        stream = CStream(library, rate)
        assert stream.latency == round(WindFuse.from_pretrained(model).stream(rate).latency * rate)
        assert_matches(network, rough(rate), rate, stream.process(rough(rate))[stream.latency :])


@pytest.mark.parametrize("rate", RATES)
def test_the_settings_match_python_and_outlast_a_reset(library, untrained, rate):
    stream = CStream(library, rate)
    assert library.windfuse_keep_wearer(stream.handle, 1) == 0
    assert library.windfuse_set_max_attenuation(stream.handle, 12) == 0
    assert library.windfuse_set_max_attenuation(stream.handle, float("nan")) == -1
    stream.process(np.random.default_rng(0).normal(size=(2, 5000)))
    library.windfuse_reset(stream.handle)
    found = stream.process(rough(rate))[stream.latency :]
    assert_matches(untrained, rough(rate), rate, found, keep="wearer", max_attenuation=12)


@given(st.sampled_from(RATES), st.lists(st.integers(0, 3) | st.integers(0, 3000), max_size=9))
def test_streams_are_independent_and_take_any_block_size(library, rate, sizes):
    channels = windy()[:, : sum(sizes) + 4000]
    whole, cut, other = (CStream(library, rate) for _ in range(3))
    parts = []
    for chunk in channels.split([*sizes, 4000], dim=-1):
        parts.append(cut.process(chunk))
        other.process(-chunk.flip(0))
    assert np.array_equal(np.concatenate(parts), whole.process(channels))


def test_another_rate_is_refused(library):
    with pytest.raises(WindFuseError, match="44100 Hz"):
        CStream(library, 44_100)


def test_an_hour_ends_where_a_minute_does(library, untrained):
    """The input repeats, and half of the hour is silence."""
    talk, stream = windy(4.096), CStream(library, RATE)
    turns = round(3600 / 4.096)
    for turn in range(turns):
        found = stream.process(talk * (not 0.2 * turns < turn < 0.7 * turns))
    python = WindFuse(Parts(network=untrained), "learned").stream()
    expected = stream_through(python, talk.tile(15), talk.shape[1])[: -stream.latency]
    assert snr_db(expected[-len(found) :], torch.from_numpy(found)) > 60


@pytest.mark.parametrize("flags", [[], ["-DWINDFUSE_SCALAR"]], ids=["vectors", "scalar"])
def test_the_example_runs_under_the_sanitizers(flags, tmp_path):
    # Sizes that fill no register, and no look-ahead.
    network, program = untrained_network(5, 11, lookahead=0), tmp_path / "example"
    files = library_files(network) | fixed_files("example.c")
    program.write_bytes(build(files, [*SANITISED, *STRICT, *flags]))
    program.chmod(0o700)
    for rate in RATES:
        channels = rough(rate)[:, : 2 * rate + 77]
        raw = channels.T.numpy().tobytes()
        done = subprocess.run([program, str(rate)], input=raw, capture_output=True)
        assert done.returncode == 0, done.stderr
        found = np.frombuffer(done.stdout, np.float32)
        assert len(found) == channels.shape[1]
        assert_matches(network, channels, rate, found)


@pytest.mark.skipif(not shutil.which("nm"), reason="no nm")
def test_the_folder_has_no_global_state_and_needs_little(cli, tmp_path):
    old = "tests/release/0.1.0/model/network.safetensors"
    assert cli("export", "--format", "c", "--model", ROOT / old, "-o", "lib").status == 0
    cli("export", "--format", "c", "-o", "lib").assert_refused("exists already")
    subprocess.run(["cc", *FAST, *STRICT, "-fno-pic", "-c", "lib/windfuse.c"], check=True)
    listing = subprocess.run(["nm", "windfuse.o"], capture_output=True, text=True).stdout
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {kind.upper() for kind, _ in symbols} == {"T", "R", "U"}  # Code, constants, imports.
    needed = {name for kind, name in symbols if kind == "U" and not name.startswith("_")}
    assert needed <= {"malloc", "free", "memcpy", "memmove", "memset", "powf", "sqrtf"}
    assert all(name.startswith("windfuse_") for kind, name in symbols if kind == "T")
