from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.reporting.paths import ShortPaths


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("my/pairs", "my/pairs"),
        ("openai/whisper-small", "openai/whisper-small"),
        ("~/work/pairs", "pairs"),
        ("../../anna/pairs/", "pairs"),
        ("/a/[old]/set/test-*.parquet", "set/test-*.parquet"),
        (r"\\server\share\a.wav", "a.wav"),
        (f"{Path.home()}/*.wav", "home/*.wav"),
        (["/a/set", "/b/set", "/a/set", 3], ["set", "set (2)", "set", 3]),
    ],
)
def test_a_setting_keeps_its_last_name(typed, shown):
    assert ShortPaths().setting("data", typed) == shown


@given(
    st.sampled_from(["/{}/set", r"C:\{}\set", "~/{}/set", "../{}/set"]),
    st.text("xy ,'(", min_size=1).map("X{}X".format),
)
def test_no_folder_of_a_setting_stays_in_a_sentence(form, folder):
    paths = ShortPaths()
    path = form.format(folder)
    paths.setting("data", path)
    assert "X" not in paths.sentence(f"missing from {path}; {path}/a.wav: damaged")
