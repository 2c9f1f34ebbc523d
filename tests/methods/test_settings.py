"""A setting takes effect, or the user is told that it does not."""

import copy
import io
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load, load_file, save

from support import ROOT, shrunk, stream_through, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.errors import IgnoredSettingWarning
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.methods import METHODS
from windfuse_torch.methods.settings import SOLVER_SETTINGS, ignored_settings
from windfuse_torch.storage import Parts, load_network, read_tensors, save_parts, write_tensors

CLIP = windy(1)[:, 6000:10_000]
BASE = {"solver": "admm", "steps": 2, "rtf_updates": 2, "precision": "float32"}
CHANGES = {
    "lam": 0.5,
    "eta": 0.9,
    "solver": "fista",
    "steps": 3,
    "rtf_updates": 3,
    "precision": "bfloat16",
}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Return a model file with few atoms, and the settings `BASE`."""
    path = tmp_path_factory.mktemp("model") / "small.safetensors"
    shrunk("fusion", 16, **BASE).save(path)
    return path


def output_and_warnings(path, method, live, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = WindFuse.from_pretrained(
            path if METHODS[method].settings else "small", method, **options
        )
        speech = stream_through(model.stream(), CLIP, 4000) if live else model(*CLIP)
    return speech, [str(each.message) for each in caught if each.category is IgnoredSettingWarning]


def test_every_setting_is_tried_here():
    declared = {name for method in METHODS.values() for name in method.settings}
    assert declared == {*CHANGES, "frame"} == {*SOLVER_SETTINGS, "frame"}


@pytest.mark.parametrize("live", [False, True], ids=["offline", "live"])
@pytest.mark.parametrize("method", METHODS)
def test_a_setting_changes_the_output_or_warns(method, live, small):
    base = {name: BASE[name] for name in ("steps", "precision") if name in METHODS[method].settings}
    before, notices = output_and_warnings(small, method, live, **base)
    assert not notices
    for name, value in CHANGES.items():
        after, notices = output_and_warnings(small, method, live, **base | {name: value})
        assert torch.equal(before, after) == bool(notices), name
        assert all(notice.startswith(name) for notice in notices)
        if not live:
            assert bool(notices) == (name not in METHODS[method].settings)


def test_the_warning_names_the_setting_and_its_methods_at_the_callers_line():
    with pytest.warns(IgnoredSettingWarning) as caught:
        WindFuse.from_pretrained("small", solver="fista", eta=0.9)
    assert [str(each.message) for each in caught] == [
        "eta does nothing with the method learned; it is used by wiener, fusion",
        "solver does nothing with the method learned; "
        "it is used by wiener, fusion, acoustic, contact",
    ]
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize("method", ["fusion", "acoustic"])
def test_the_printed_solver_has_no_precision(method, small):
    printed = {"solver": "paper", "steps": 3, "rtf_updates": 1}
    before, _ = output_and_warnings(small, method, False, **printed)
    after, notices = output_and_warnings(small, method, False, precision="bfloat16", **printed)
    assert torch.equal(before, after)
    assert "solver paper" in notices[0]


def test_split_takes_any_number_of_updates_live():
    stored = FusionSettings(solver="split")
    assert not ignored_settings("fusion", {"rtf_updates": 4}, live=True, stored=stored)
    assert ignored_settings("fusion", {"rtf_updates": 4}, live=True).keys() == {"rtf_updates"}


def test_what_else_is_ignored_warns_too():
    with pytest.warns(IgnoredSettingWarning, match="λ for each atom.*solver=admm"):
        WindFuse.from_pretrained("tuned", solver="admm")
    with pytest.warns(IgnoredSettingWarning, match="trainable"):
        WindFuse.from_pretrained(method="mvdr", trainable=True)
    with pytest.warns(IgnoredSettingWarning, match="mvdr uses nothing from small"):
        WindFuse.from_pretrained("small", "mvdr")
    with pytest.warns(IgnoredSettingWarning, match="max_attenuation"):
        WindFuse.from_pretrained(method="mvdr", max_attenuation=6).separate(*CLIP)
    with pytest.warns(IgnoredSettingWarning, match="lam does nothing"):
        WindFuse.from_pretrained(method="mvdr").lam = 5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), CHANGES.items())
def test_an_attribute_acts_as_the_argument_does(name, value, small):
    model = WindFuse.from_pretrained(small, "fusion")
    own = getattr(model, name)
    before = model(*CLIP)
    setattr(model, name, value)
    assert getattr(model, name) == value
    assert f"{name}={value!r}" in repr(model)
    assert torch.equal(
        model(*CLIP), WindFuse.from_pretrained(small, "fusion", **{name: value})(*CLIP)
    )
    setattr(model, name, None)
    assert getattr(model, name) == own
    assert torch.equal(model(*CLIP), before)


def test_a_chosen_count_outlasts_a_change_of_solver():
    model = WindFuse.from_pretrained(ROOT / "tests/release/0.2.0/joint.safetensors", steps=7)
    model.solver = "fista"
    assert (model.steps, model.rtf_updates) == (7, FusionSettings.rtf_updates)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("lam", -1, "got -1"),
        ("lam", torch.nn.Parameter(torch.tensor(0.1)), "DictionaryFusion"),
        ("eta", 2, "got 2"),
        ("solver", "lasso", "lasso"),
        ("steps", 0, "got 0"),
        ("frame", 256, "frame=512, not 256"),
        ("max_attenuation", -3, "got -3"),
        ("keep", "wearer", "learned"),
        ("method", "learned", "network"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(name, value, message, small):
    model = WindFuse.from_pretrained(small, "fusion")
    before = repr(model)
    with pytest.raises(WindFuseError, match=message):
        setattr(model, name, value)
    assert repr(model) == before


def test_keep_is_an_attribute_too():
    model = WindFuse.from_pretrained("small")
    model.keep = "wearer"
    assert "keep='wearer'" in repr(model)
    assert torch.equal(model(*CLIP), WindFuse.from_pretrained("small", keep="wearer")(*CLIP))


def test_a_network_for_the_background_alone_needs_no_keep(tmp_path):
    model = WindFuse.from_pretrained("small")
    model.learned.network.keeps = ["background"]
    model.save(tmp_path / "mine.safetensors")
    assert WindFuse.from_pretrained(tmp_path).keep == "background"
    with pytest.raises(WindFuseError, match="serves keep=background"):
        WindFuse.from_pretrained(tmp_path, keep="voices")

    unchosen, wearer = (WindFuse.from_pretrained("small", keep=keep) for keep in (None, "wearer"))
    unchosen.load_state_dict(model.state_dict())
    with pytest.warns(IgnoredSettingWarning, match="keep=wearer does nothing.*keep=background"):
        wearer.load_state_dict(model.state_dict())
    assert unchosen.keep == wearer.keep == "background"
    assert torch.equal(wearer(*CLIP), unchosen(*CLIP))


@pytest.mark.slow
def test_keeping_the_background_takes_its_own_shipped_network():
    model = WindFuse.from_pretrained(keep="background")
    assert torch.equal(model(*CLIP), WindFuse.from_pretrained("background")(*CLIP))
    assert "background" in load_network(None, "background").network.keeps


def test_a_copy_has_settings_of_its_own(small):
    model = WindFuse.from_pretrained(small, lam=0.2)
    file = io.BytesIO()
    torch.save(model, file)
    twins = copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in twins:
        twin.eta = 0.7
        assert (twin.lam, twin.state_dict()["_extra_state"][1], model.eta) == (0.2, 0.7, 0.4)


@pytest.mark.parametrize("method", ["fusion", "wiener"])
def test_tuneds_state_dict_sounds_as_it_did_in_any_model(method):
    tuned = WindFuse.from_pretrained("tuned", method)
    model = WindFuse.from_pretrained(method=method)
    model.lam = 5
    model.load_state_dict(load(save(tuned.state_dict())))
    assert repr(model) == repr(tuned)
    assert torch.equal(model(*CLIP), tuned(*CLIP))


@given(
    lam=st.floats(0, 10),
    eta=st.floats(0, 1),
    solver=st.sampled_from(["adaptive", "admm", "fista", "split", "paper"]),
    steps=st.none() | st.integers(1, 5000),
    level=st.floats(0.01, 10),
)
def test_a_state_dict_carries_settings_and_levels_inside_another_module(
    lam, eta, solver, steps, level
):
    def wrapped(**constants):
        parts = Parts({"speech": torch.ones(257, 1, 2), "wind": torch.ones(257, 1, 2)}, **constants)
        return torch.nn.Sequential(WindFuse(parts, "acoustic"))

    settings = FusionSettings(lam, eta, solver, steps, 3)
    levels = {"acoustic": level, "contact": 0.1}
    model = wrapped()
    model.load_state_dict(wrapped(settings=settings, levels=levels).state_dict())
    assert (model[0]._settings.solver, model[0]._settings.levels) == (settings, levels)


def test_an_argument_wins_over_a_state_dict_with_a_warning(small):
    state = WindFuse.from_pretrained(small, lam=0.3, eta=0.6).state_dict()
    model = WindFuse.from_pretrained(small, lam=0.1)
    with pytest.warns(IgnoredSettingWarning, match="state_dict's lam=0.3 is not used"):
        model.load_state_dict(state)
    assert (model.lam, model.eta) == (0.1, 0.6)


def test_a_released_state_dict_that_lacks_its_settings_says_so(small):
    state = load_file(ROOT / "tests/release/0.3.0/joint.state_dict")
    with pytest.warns(IgnoredSettingWarning, match="holds no solver settings"):
        WindFuse.from_pretrained(small).load_state_dict(state)


@pytest.mark.parametrize(
    ("index", "value"), [(0, torch.nan), (1, 2), (2, 9), (4, -1), (5, 0), (9, 0)]
)
def test_damaged_settings_in_a_state_dict_are_refused(index, value, small):
    model = WindFuse.from_pretrained(small)
    state = model.state_dict()
    state["_extra_state"][index] = value
    with pytest.raises(WindFuseError, match="damaged"):
        model.load_state_dict(state)


def test_a_file_keeps_the_settings_in_effect(small, tmp_path):
    model = WindFuse.from_pretrained(small)
    model.lam = 0.25
    model.save(tmp_path / "mine.safetensors")
    assert torch.equal(WindFuse.from_pretrained(tmp_path)(*CLIP), model(*CLIP))


def test_a_file_may_name_its_method(small, tmp_path):
    tensors, header = read_tensors(small)
    write_tensors(tmp_path / "a.safetensors", tensors, header | {"method": "fusion"})
    WindFuse.from_pretrained(tmp_path).save(tmp_path / "b.safetensors")
    assert WindFuse.from_pretrained(tmp_path / "b.safetensors").method == "fusion"
    assert WindFuse.from_pretrained(tmp_path / "b.safetensors", "wiener").method == "wiener"


def test_the_user_is_told_when_a_dictionary_was_trained_with_another_lambda(tmp_path):
    speech, wind = (tmp_path / f"{name}.safetensors" for name in ("speech", "wind"))
    pairs = torch.ones(257, 2, 2)
    save_parts(speech, Parts({"speech": pairs}), {"lambda": 0.5})  # As release 0.3.0 wrote it.
    with pytest.warns(
        WindFuseWarning, match="speech.safetensors was trained with λ=0.5, but λ=0.0624"
    ):
        assert WindFuse.from_pretrained(speech).lam == FusionSettings.lam
    assert WindFuse.from_pretrained(speech, lam=0.1).lam == 0.1

    save_parts(speech, Parts({"speech": pairs}, settings=FusionSettings(0.5)), {"lambda": 0.5})
    assert WindFuse.from_pretrained(speech).lam == 0.5
    save_parts(wind, Parts({"wind": pairs}), {"lambda": 0.2})
    with pytest.warns(WindFuseWarning, match="wind.safetensors was trained with λ=0.2, but λ=0.5"):
        WindFuse.from_pretrained(tmp_path)
