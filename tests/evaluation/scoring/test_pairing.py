"""Names as other tools write them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.data.corpus import Entry
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.scoring.pairing import pair_outputs


def paired(clean, outputs):
    entries = ([Entry(name, (Path(name),)) for name in each.split()] for each in (clean, outputs))
    found = pair_outputs(*entries)
    return " ".join(found[name].name if name in found else "-" for name in clean.split())


@pytest.mark.parametrize(
    ("clean", "outputs", "expected"),
    [
        ("p232_001 p232_003", "p232_001_DeepFilterNet3 p232_003_DeepFilterNet3", None),
        ("clip", "clip_Net3_16k", None),
        ("3 16", "3_Net3_16k 16_Net3_16k", None),
        ("a a_1 a_10", "a_Net3 a_1_Net3 a_10_Net3", None),
        ("p1/p1_1 p2/p2_1", "v2-p1_1 v2-p2_1", None),
        ("anna/1 bo/1", "anna/1_Net3 bo/1_Net3", None),
        ("a_clean b_clean", "a_Net3 b_Net3", None),
        ("a b", "a_snr5 b_snr10", None),
        ("a_1 a_2", "a_10_Net3 a_2_Net3", "- a_2_Net3"),
        ("p232_001", "p257_001_Net3", "-"),
        ("a b c", "a b c a_old", "a b c"),
    ],
)
def test_an_output_belongs_to_the_name_that_it_contains(clean, outputs, expected):
    assert paired(clean, outputs) == (expected or outputs)


@pytest.mark.parametrize(
    ("clean", "outputs"),
    [
        ("a b", "a_Net2 a_Net3 b_Net2 b_Net3"),
        ("a b", "a a_DeepFilterNet3 b b_DeepFilterNet3"),
        ("a b", "a_b_Net3"),
        ("anna/1 bo/1", "1_Net3"),
    ],
)
def test_a_name_in_doubt_is_refused(clean, outputs):
    with pytest.raises(WindFuseError, match="is ambiguous"):
        paired(clean, outputs)


@given(
    st.sets(st.tuples(st.integers(1, 20), st.integers(1, 20)), min_size=1),
    st.sampled_from(["{}_DeepFilterNet3", "{}_Net3_16k", "enhanced_{}", "v2-{}.out", "{}_3"]),
)
def test_any_tools_mark_is_passed_over(numbers, form):
    names = [f"p{speaker}_{take}" for speaker, take in sorted(numbers)]
    outputs = " ".join(map(form.format, names))
    assert paired(" ".join(names), outputs) == outputs
