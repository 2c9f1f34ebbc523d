"""The page's check for files that lack their end. It needs no WebAssembly."""

import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from browsing import chromium, served
from media import encode
from windfuse_torch.export.web import SITE

# A container, its codec, and FFmpeg's options for the container.
STATED_SIZE = {
    "wav": ("wav", "pcm_s16le", {}),
    "rf64": ("wav", "pcm_s16le", {"rf64": "always"}),
    "mp3": ("mp3", "mp3", {}),
    "opus": ("ogg", "libopus", {"page_duration": "100000"}),
    "m4a": ("mp4", "aac", {}),
    "webm": ("webm", "libopus", {}),
}
FRAMES_ALONE = {"mp3": ("mp3", "mp3", {"write_xing": "0"}), "aac": ("adts", "aac", {})}


@pytest.fixture(scope="module")
def claimed_size(tmp_path_factory):
    with served(SITE) as address, chromium(tmp_path_factory.mktemp("chromium")) as browser:
        browser.open(f"{address}truncation.js")

        def read(content):
            text = base64.b64encode(content).decode()
            return browser.run(
                f"var bytes = Uint8Array.from(atob('{text}'), (each) => each.charCodeAt());"
                "import('./truncation.js').then((module) => module.readHeaders(bytes).size ?? 0)"
            )

        yield read


@pytest.mark.parametrize("kind", STATED_SIZE)
def test_a_cut_anywhere_in_the_sound_is_seen(claimed_size, kind):
    container, codec, options = STATED_SIZE[kind]
    whole = encode(container, codec, options=options)
    assert 0 < claimed_size(whole) <= len(whole)
    assert claimed_size(whole + b"TAG" + bytes(125)) <= len(whole)

    @given(st.integers(len(whole) // 10, len(whole) * 9 // 10))
    def check(size):
        assert claimed_size(whole[:size]) > size

    check()


def test_ogg_that_is_cut_between_pages_is_seen(claimed_size):
    whole = encode("ogg", "libopus", options={"page_duration": "100000"})
    size = whole.rindex(b"OggS")
    assert claimed_size(whole[:size]) > size


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100])
@pytest.mark.parametrize("kind", FRAMES_ALONE)
def test_a_cut_within_a_frame_is_seen(claimed_size, kind, rate):
    container, codec, options = FRAMES_ALONE[kind]
    whole = encode(container, codec, rate=rate, options=options)
    assert claimed_size(whole) == claimed_size(whole[:-2]) == len(whole)


@pytest.mark.parametrize("kind", ["wav", "mp3", "opus", "webm"])
def test_a_file_from_a_pipe_is_whole(claimed_size, kind):
    container, codec, _ = STATED_SIZE[kind]
    whole = encode(container, codec, piped=True)
    assert claimed_size(whole) <= len(whole)


@pytest.mark.slow
@given(
    st.sampled_from([b"", b"RIFF\0\0\0\0WAVE", b"OggS", b"\0\0\0\x08ftyp", b"ID3", b"\xff\xfb"]),
    st.binary(max_size=80),
)
def test_any_bytes_give_a_size(claimed_size, start, rest):
    assert claimed_size(start + rest) >= 0
