"""The C library against the Python stream."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, ROOT, calm, pesq, snr_db, stream_through, untrained_network, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.export.c_source import export_c, library_files
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.native.compiler import FAST, build, fixed_files
from windfuse_torch.native.library import CStream, load_library
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.storage import Parts, load_network

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = "-pedantic -Wall -Wextra -Wshadow -Wdouble-promotion -Wconversion -Werror".split()
SANITISED = ["-std=c99", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
RATES = [16_000, 48_000]
ODD_RATES = [8000, 11_025, 16_001, 44_100, 192_000]


def rough(rate):
    """Return silence, speech on an offset, clipping, NaN, and a fall of 80 dB, with treble."""
    talk = resample(windy(1), RATE, rate)
    talk = talk + 0.003 * torch.randn(talk.shape, generator=torch.Generator().manual_seed(1))
    broken, silence = talk.clone(), torch.zeros(2, rate // 4)
    broken[:, 3000:3400] = torch.tensor([[torch.nan], [-torch.inf]])
    parts = talk + 0.1, silence, (30 * talk).clamp(-1, 1), broken, 1e-4 * talk
    return torch.cat(parts, dim=-1)


def with_others(channels, count, rate):
    """Add microphones that hear the first one's sound, in wind of their own."""
    winds = [resample(simulate_wind(RATE, seed), RATE, rate) for seed in range(count)]
    winds = [each.tile(channels.shape[1] // rate + 1)[: channels.shape[1]] for each in winds]
    return torch.stack([*channels, *(channels[0] * (0.7 + 0.3 * each) for each in winds)])


def assert_matches(network, channels, rate, found, decibels=60, **options):
    """Each second is judged by itself, so that no loud one hides a quiet one."""
    stream = WindFuse(Parts(network=network), "learned", **options).stream(rate)
    expected = stream.process(*channels[:2], others=channels[2:])
    found = torch.from_numpy(found.copy())
    count = min(len(found), len(expected))
    assert count >= channels.shape[1] - stream.latency * rate - 1
    for one, other in zip(expected[:count].split(rate), found[:count].split(rate), strict=True):
        assert snr_db(one, other) > decibels


@pytest.fixture(scope="module")
def library(untrained):
    return load_library(library_files(untrained), STRICT)


@pytest.mark.parametrize("model", [None, "small"])
@pytest.mark.slow
def test_the_shipped_networks_match_python(model):
    network = load_network(model)
    library = load_library(library_files(network), [*STRICT, "-march=native"])
    for rate in RATES:
        stream = CStream(library, rate)
        assert stream.latency == round(WindFuse.from_pretrained(model).stream(rate).latency * rate)
        assert_matches(network, rough(rate), rate, stream.process(rough(rate))[stream.latency :])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "others"), [*zip(ODD_RATES, [0, 1, 0, 2, 0], strict=True), (RATE, 7)]
)
def test_any_rate_and_further_microphones_match_python(library, untrained, rate, others):
    stream, channels = (
        CStream(library, rate, others),
        with_others(rough(rate)[:, :rate], others, rate),
    )
    python = WindFuse(Parts(network=untrained), "learned").stream(rate)
    assert -1e-6 < stream.latency - python.latency * rate < 1
    assert library.windfuse_set_max_attenuation(stream.handle, 30) == 0
    found = stream.process(channels)[stream.latency :]
    assert_matches(untrained, channels, rate, found, max_attenuation=30)


@pytest.mark.slow
def test_int8_is_small_and_sounds_the_same():
    files = library_files(load_network("small"), int8=True)
    tables = re.findall(r"(\w+) \w+\[(\d+)\] ALIGNED", files["tables.h"])
    size = sum((2 if kind == "short" else 4) * int(count) for kind, count in tables)
    assert size < 208_000  # A Cortex-M7's code adds 42 kB.
    stream = CStream(load_library(files, STRICT), RATE)
    found = torch.from_numpy(stream.process(windy()))[stream.latency :]
    expected = WindFuse.from_pretrained("small").stream().process(*windy())[: len(found)]
    assert 25 < snr_db(expected, found) < 60
    scores = [pesq(calm()[0, : len(found)], each) for each in (expected, found)]
    assert scores[1] > scores[0] - 0.03


@pytest.mark.slow
def test_the_layers_for_files_are_left_out():
    causal = LearnedFilter(5, 11)
    two_way = LearnedFilter(5, 11, backward=6)
    two_way.load_state_dict(causal.state_dict())
    assert library_files(two_way) == library_files(causal)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.slow
def test_the_settings_match_python_and_outlast_a_reset(library, untrained, rate):
    stream = CStream(library, rate)
    assert library.windfuse_keep_wearer(stream.handle, 1) == 0
    assert library.windfuse_set_max_attenuation(stream.handle, 12) == 0
    assert library.windfuse_set_max_attenuation(stream.handle, float("nan")) == -1
    stream.process(np.random.default_rng(0).normal(size=(2, 5000)))
    library.windfuse_reset(stream.handle)
    found = stream.process(rough(rate))[stream.latency :]
    assert_matches(untrained, rough(rate), rate, found, keep="wearer", max_attenuation=12)


@pytest.mark.slow
@given(
    st.sampled_from(RATES) | st.integers(8000, 192_000),
    st.lists(st.integers(0, 3) | st.integers(0, 3000), max_size=9),
)
def test_streams_are_independent_and_take_any_block_size(library, rate, sizes):
    channels = windy()[:, : sum(sizes) + 12_000]
    whole, cut, other = (CStream(library, rate) for _ in range(3))
    parts = []
    for chunk in channels.split([*sizes, 12_000], dim=-1):
        parts.append(cut.process(chunk))
        other.process(-chunk.flip(0))
    assert np.array_equal(np.concatenate(parts), whole.process(channels))


@pytest.mark.parametrize(("rate", "others"), [(7999, 0), (192_001, 0), (-1, 0), (RATE, 8)])
def test_what_it_cannot_serve_is_refused(library, rate, others):
    with pytest.raises(WindFuseError, match="does not run"):
        CStream(library, rate, others)


@pytest.mark.slow
def test_an_hour_ends_where_a_minute_does(library, untrained):
    """The input repeats, and half of the hour is silence."""
    talk, stream = windy(4.096), CStream(library, RATE)
    turns = round(3600 / 4.096)
    for turn in range(turns):
        found = stream.process(talk * (not 0.2 * turns < turn < 0.7 * turns))
    python = WindFuse(Parts(network=untrained), "learned").stream()
    expected = stream_through(python, talk.tile(15), talk.shape[1])[: -stream.latency]
    assert snr_db(expected[-len(found) :], torch.from_numpy(found)) > 60


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "int8"), [([], False), (["-DWINDFUSE_SCALAR"], True)])
def test_the_example_runs_under_the_sanitizers(flags, int8, tmp_path):
    # Sizes that fill no register, and no look-ahead.
    network, program = untrained_network(5, 11, lookahead=0), tmp_path / "example"
    files = library_files(network, int8=int8) | fixed_files("example.c")
    program.write_bytes(build(files, [*SANITISED, *STRICT, *flags]))
    program.chmod(0o700)
    for rate in [8001, 16_000, 44_100]:
        channels = rough(rate)[:, : rate + 77]
        raw = channels.T.numpy().tobytes()
        done = subprocess.run([program, str(rate)], input=raw, capture_output=True)
        assert done.returncode == 0, done.stderr
        found = np.frombuffer(done.stdout, np.float32)
        assert len(found) == channels.shape[1]
        assert_matches(network, channels, rate, found, 25 if int8 else 60)


@pytest.mark.slow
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
    assert needed <= {"malloc", "free", "memcpy", "memmove", "memset", "powf", "sinf", "sqrtf"}
    assert all(name.startswith("windfuse_") for kind, name in symbols if kind == "T")


TWO_MODELS = """
#include "early/windfuse.h"
#include "late/windfuse.h"

int main(void)
{
    early *first = early_create(16000);
    late *second = late_create_with(16000, 1);
    return !(early_latency(first) == 512 && late_latency(second) == 768);
}
"""


@pytest.mark.slow
def test_two_prefixes_link_into_one_program(tmp_path):
    for lookahead, name in enumerate(["early", "late"]):
        export_c(LearnedFilter(2, 3, lookahead), tmp_path / name, prefix=name)
    (tmp_path / "main.c").write_text(TWO_MODELS)
    sources = "main.c", "early/windfuse.c", "late/windfuse.c"
    subprocess.run(["cc", *sources, "-lm"], cwd=tmp_path, check=True)
    subprocess.run(["cc", "-fsyntax-only", *STRICT, "late/example.c"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["", "2x", "a-b", "風", "float", "product"])
def test_a_prefix_that_would_not_compile_is_refused(prefix, cli, tmp_path):
    cli("export", "--model", "small", "--format", "c", "--prefix", prefix).assert_refused(
        "--prefix"
    )
    assert not list(tmp_path.iterdir())


def exported_library(cli, *flags):
    assert cli("export", "--format", "c", *flags).status == 0
    files = {path.name: path.read_text() for path in Path("windfuse_c").iterdir()}
    del files["example.c"]
    return load_library(files, ["-O1"])


@pytest.mark.slow
def test_the_users_own_combiner_is_exported(cli, untrained, tmp_path):
    WindFuse(Parts(network=untrained), "learned").save(tmp_path / "network.safetensors")
    own = [tmp_path / "network.safetensors", ROOT / "tests/release/0.3.0/combiner.safetensors"]
    stream = CStream(exported_library(cli, "--model", own[0], "--model", own[1]), RATE, 1)
    channels = torch.cat([windy(1), windy(1, 10)[:1]])
    found = torch.from_numpy(stream.process(channels)[stream.latency :])
    with_own, with_shipped = (
        WindFuse.from_pretrained(paths).stream().process(*channels[:2], others=channels[2:])
        for paths in (own, own[0])
    )
    assert snr_db(with_own[: len(found)], found) > 60 > snr_db(with_shipped[: len(found)], found)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--keep", "--model"])
def test_the_background_is_kept_as_in_python_and_the_wearer_is_refused(cli, flag):
    library = exported_library(cli, flag, "background")
    stream = CStream(library, 48_000)
    assert library.windfuse_keep_wearer(stream.handle, 1) == -1
    found = stream.process(rough(48_000))[stream.latency :]
    network = load_network(None, "background")
    assert_matches(network, rough(48_000), 48_000, found, keep="background")


@pytest.mark.parametrize(
    ("model", "keep"), [("small", "background"), ("background", "voices"), ("background", "wearer")]
)
def test_what_a_network_cannot_keep_is_refused(cli, tmp_path, model, keep):
    cli("export", "--format", "c", "--model", model, "--keep", keep).assert_refused(f"keep={keep}")
    assert not list(tmp_path.iterdir())
