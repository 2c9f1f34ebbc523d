"""`WindFuse`, the module that users import."""

import warnings
from collections.abc import Collection, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import (
    FRAME,
    SAMPLE_RATE,
    check_frame,
    frame_length,
    istft,
)
from windfuse_torch.errors import (
    WindFuseError,
    WindFuseWarning,
    warn_of_ignored,
)
from windfuse_torch.fusion.alternation import SPLIT, FusionSettings
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import plain_copy, wearer_input
from windfuse_torch.methods import METHODS, method_named
from windfuse_torch.methods.combined import CombinedFrames, ShippedCombiner
from windfuse_torch.methods.drivers import LONGEST_BLOCK, same_duration
from windfuse_torch.methods.fusion import live_settings
from windfuse_torch.methods.offline import ClipEnhancer
from windfuse_torch.methods.pretrained import load_model
from windfuse_torch.methods.protocol import Context, Method
from windfuse_torch.methods.settings import (
    SOLVER_SETTINGS,
    ModelSettings,
    given_settings,
)
from windfuse_torch.modes import has_values, making_on_cpu, without_autocast
from windfuse_torch.nn.dictionaries import Dictionaries
from windfuse_torch.nn.fusion import DictionaryFusion
from windfuse_torch.storage import (
    DICTIONARIES,
    ModelPaths,
    Parts,
    default_keep,
    new_combiner,
    save_parts,
)
from windfuse_torch.streaming.inputs import (
    check_attenuation,
    check_finite,
    check_lengths,
    check_rate,
    pin_traced_shape,
    stack_channels,
)
from windfuse_torch.streaming.pipeline import FrameProcessor, Pipeline
from windfuse_torch.streaming.stream import Stream

_SETTINGS_KEY = "_extra_state"  # torch's name for what a state dict holds beside the weights.

Value = TypeVar("Value")


class Separation(NamedTuple):
    """The sources in a clip: waveforms, (..., time), and the complex RTF, (..., F), to 8 kHz."""

    speech: Tensor
    wind: Tensor
    contact_noise: Tensor
    rtf: Tensor


class _SolverSetting(Generic[Value]):
    """An attribute of `WindFuse` that reads and sets one of its solver settings."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: "WindFuse", owner: type | None = None) -> Value:
        if model is None:
            return self
        field = "steps_per_update" if self.name == "steps" else self.name
        value: Value = getattr(model._settings.solver, field)
        return value

    def __set__(self, model: "WindFuse", value: Value | None) -> None:
        model._settings.assign(self.name, value)
        warn_of_ignored(model._ignored([self.name]), stacklevel=3)


class WindFuse(nn.Module):
    """Removes wind and other noise from speech. Make one with `from_pretrained`.

    Its settings can be read and set as attributes. None restores a solver setting.

    >>> model = WindFuse.from_pretrained()
    >>> model(torch.randn(3, 8000), torch.randn(3, 8000)).shape
    torch.Size([3, 8000])
    """

    lam = _SolverSetting[float]()
    eta = _SolverSetting[float]()
    solver = _SolverSetting[str]()
    steps = _SolverSetting[int]()
    rtf_updates = _SolverSetting[int]()
    precision = _SolverSetting[str]()
    _anchor: Tensor

    def __init__(
        self,
        parts: Parts,
        method: str,
        settings: FusionSettings | None = None,
        max_attenuation: float | None = None,
        keep: str | None = None,
    ) -> None:
        super().__init__()
        self.dictionaries = Dictionaries(parts.dictionaries, DICTIONARIES, pricing=parts.pricing)
        self.dictionaries.requires_grad_(False)
        self.learned = parts.network
        self.combiner = parts.combiner  # The model's own. The shipped one is no part of its state.
        self._shipped_combiner = ShippedCombiner()
        self._settings = ModelSettings(parts, settings or parts.settings)
        self._file_names_method = parts.method is not None
        self._frame = FRAME
        self._keep = "voices"
        self.method = method
        self.keep = keep
        self.max_attenuation = max_attenuation
        # It follows `.to()`, also for the methods that have no weights.
        anchor = next(self.parameters(), torch.zeros(0)).new_zeros(0)
        self.register_buffer("_anchor", anchor, persistent=False)
        self._removes_all_noise = False
        self._follow_network()
        self.register_state_dict_post_hook(_add_settings)
        self.register_load_state_dict_pre_hook(_take_settings)
        self.register_load_state_dict_pre_hook(_take_combiner)
        self.register_load_state_dict_post_hook(WindFuse._follow_network)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SOLVER_SETTINGS and isinstance(value, Tensor):
            raise WindFuseError(
                f"{name} takes no tensor; to learn λ or η, use windfuse_torch.nn.DictionaryFusion"
            )
        if name == "max_attenuation":
            check_attenuation(value)
        if name == "method":
            if "network" in method_named(value).parts and self.learned is None:
                raise WindFuseError(f"the method {value} needs a network; use from_pretrained")
            if value != "learned":
                wearer_input(self.keep, None)
        super().__setattr__(name, value)

    @property
    def keep(self) -> str:
        """What stays in the output; see `from_pretrained`."""
        return self._keep

    @keep.setter
    def keep(self, keep: str | None) -> None:
        network = self.learned if self.method == "learned" else None
        chosen = default_keep(network) if keep is None else keep
        self._wearer = wearer_input(chosen, network)
        self._keep = chosen
        self._keep_was_chosen = keep is not None

    @property
    def frame(self) -> int:
        """The frame length in samples at 16 kHz. Weights fix it; a method with none takes any."""
        bins = self.dictionaries.bins
        return frame_length(bins) if bins else self._frame

    @frame.setter
    def frame(self, frame: int) -> None:
        frame = check_frame(frame)
        if frame != self.frame and (self.dictionaries.bins or self.learned or self.combiner):
            raise WindFuseError(f"this model's weights are for frame={self.frame}, not {frame}")
        self._frame = frame

    def _follow_network(self, _: object = None) -> None:
        """Read what the network was trained for. In a call, its weights may have no values."""
        if self.learned is None or not has_values(self.learned.network.position):
            return
        self._removes_all_noise = self.learned.network.trained_outdoors
        if self.method == "learned" and self.keep not in self.learned.network.keeps:
            if self._keep_was_chosen:
                notice = f"keep={self.keep} does nothing with the network that was loaded"
                warn_of_ignored([f"{notice}; keep={default_keep(self.learned)} is used"], 2)
            self.keep = None

    @classmethod
    def from_pretrained(
        cls,
        path: ModelPaths = None,
        method: str | None = None,
        *,
        keep: str | None = None,
        max_attenuation: float | None = None,
        trainable: bool = False,
        lam: float | None = None,
        eta: float | None = None,
        solver: str | None = None,
        steps: int | None = None,
        rtf_updates: int | None = None,
        precision: str = FusionSettings.precision,
        frame: int | None = None,
    ) -> "WindFuse":
        """Load a model. Solver settings left at None are the model's own, or else the paper's.

        A setting that the method does not use gives an `IgnoredSettingWarning`.

        Args:
            path: model files, folders of them, or a shipped model's name, such as "small";
                the default model fills in what they lack
            method: by default "learned", or for dictionaries alone "wiener" or their file's
            keep: "voices" keeps anyone's speech, "wearer" also removes other people, and
                "background" removes wind alone; by default "voices", where the network serves it
            max_attenuation: in dB; keeps that much of the input in the output
            trainable: whether the dictionaries or the network take gradients
            lam: λ, the weight of sparsity
            eta: η, the weight of the acoustic microphone
            solver: "adaptive", "admm", "fista", "split", or "paper" for Algorithm 2 as printed
            steps: solver steps per RTF update
            rtf_updates: the rounds of Algorithm 3
            precision: of the solver's products: "float32", "bfloat16", or "auto" for the faster
            frame: the frame length, 128 to 1024 samples; by default that of the weights, or 512
        """
        options = {"lam": lam, "eta": eta, "solver": solver, "steps": steps}
        options |= {"rtf_updates": rtf_updates, "precision": precision}
        FusionSettings().overridden(**options)  # Refuses a bad value, whatever the method.
        frame = None if frame is None else check_frame(frame)
        with making_on_cpu():
            loaded = load_model(path, method, keep, frame, lam)
            model = cls(loaded.parts, loaded.method, None, max_attenuation, keep)
        for name, pairs in loaded.spares.items():
            model.dictionaries.hold_spare(name, pairs)
        model.frame = frame or model.frame
        model._settings.arguments = given_settings(options)

        notices = model._ignored(options)
        if trainable and not METHODS[model.method].parts:
            notices.append(f"trainable does nothing with {model.method}, which has no weights")
        warn_of_ignored(notices)

        # Like any new module, it takes torch's default device and type.
        model.to(torch.empty(0)).requires_grad_(trainable)
        if model.combiner:  # Most calls have no use for it, and DDP refuses unused parameters.
            model.combiner.requires_grad_(False)
        return model

    def _ignored(self, names: Collection[str], live: bool = False) -> list[str]:
        """Return a sentence for each of these settings that was given, and does nothing."""
        reweights = self.dictionaries.pricing is not None
        return self._settings.ignored(names, self.method, reweights, live)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the weights and the solver settings as one file that `from_pretrained` reads."""
        names = self.dictionaries.names
        parts = Parts(
            dictionaries={name: getattr(self.dictionaries, name) for name in names},
            network=self.learned and plain_copy(self.learned),
            levels=self._settings.levels,
            settings=self._settings.to_store() if names else None,
            cues=self._settings.cues,
            pricing=self.dictionaries.pricing,
            combiner=self.combiner,
            method=self.method if self._file_names_method else None,
        )
        if not parts.names:
            raise WindFuseError(f"{self.method} has no weights to save")
        if Path(path).exists() and not overwrite:
            raise WindFuseError(f"{path}: exists already; pass overwrite=True to replace it")
        save_parts(Path(path), parts)

    def extra_repr(self) -> str:
        used = METHODS[self.method].settings
        names = ["method", *(name for name in (*SOLVER_SETTINGS, "frame") if name in used)]
        if self.keep != "voices":
            names.append("keep")
        if self.max_attenuation is not None:
            names.append("max_attenuation")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def forward(
        self,
        acoustic: Tensor,
        contact: Tensor | None = None,
        sample_rate: int = SAMPLE_RATE,
        *,
        others: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Return the speech, (..., time), at the acoustic input's rate, level and timing.

        Args:
            acoustic: (..., time)
            contact: the same shape, or None to enhance the acoustic channel alone
            others: (..., microphones, time), up to seven more that hear the same talker
            lengths: (...), the samples in each item of a padded batch. Each comes out as it
                would alone, with zeros after its end, whatever the padding holds.
        """
        channels = stack_channels(pin_traced_shape(acoustic), contact, self._like(), others)
        rate = check_rate(sample_rate)
        counts = None if lengths is None else check_lengths(lengths, acoustic.shape)
        if not acoustic.numel():
            return acoustic.clone()
        has_contact = contact is not None
        self._warn_of_missing_contact(has_contact)
        enhancer = self._enhancer(has_contact, rate)
        if counts is None:
            speech = enhancer.equal(channels)
        else:
            clips = [item[None, :, :count] for item, count in zip(channels, counts, strict=True)]
            results = enhancer.unequal(clips)
            time = channels.shape[-1]
            speech = torch.cat([pad(each, (0, time - each.shape[-1])) for each in results])
        return speech.reshape(acoustic.shape).to(acoustic.dtype)

    def enhance_batch(
        self, pairs: Sequence[tuple[Tensor, Tensor | None]], sample_rate: int = SAMPLE_RATE
    ) -> list[Tensor]:
        """Enhance (acoustic, contact) pairs of unequal length together, as `forward` would each."""
        rate = check_rate(sample_rate)
        results = {}
        clips = {}
        for index, (acoustic, contact) in enumerate(pairs):
            channels = stack_channels(acoustic, contact, self._like())
            if contact is None or len(channels) != 1:
                results[index] = self(acoustic, contact, rate)
            else:
                clips[index] = channels
        enhanced = self._enhancer(True, rate).unequal(list(clips.values()))
        for index, speech in zip(clips, enhanced, strict=True):
            acoustic = pairs[index][0]
            results[index] = speech.reshape(acoustic.shape).to(acoustic.dtype)
        return [results[index] for index in range(len(pairs))]

    def _enhancer(self, has_contact: bool, rate: int) -> ClipEnhancer:
        make_processor = partial(self._processor, has_contact, False)
        return ClipEnhancer(rate, self.frame, self._pipeline, make_processor)

    def separate(
        self, acoustic: Tensor, contact: Tensor, sample_rate: int = SAMPLE_RATE
    ) -> Separation:
        """Return the speech, both noises and the RTF, under 8 kHz, with one RTF for the whole clip.

        The paper's dictionary methods give each noise as its dictionary times its code. The
        others give what the speech leaves over in each channel.
        """
        channels = stack_channels(pin_traced_shape(acoustic), contact, self._like())
        check_finite(channels)
        rate = check_rate(sample_rate)
        if contact is None or not acoustic.numel():
            raise WindFuseError("separate needs both channels, with at least one sample")
        if self.max_attenuation is not None:
            warn_of_ignored(["max_attenuation does nothing in separate"], stacklevel=2)
        with without_autocast(channels.device):
            spectra = Pipeline(rate, None, self._anchor, frame=self.frame).analyse(channels, True)
            *parts, rtf = self._method(self.method, False).separate(spectra)
            waveforms = resample(istft(torch.stack(parts)), SAMPLE_RATE, rate)
        waveforms = waveforms[..., : acoustic.shape[-1]].reshape(3, *acoustic.shape)
        speech, wind, noise = waveforms.to(acoustic.dtype)
        return Separation(speech, wind, noise, rtf.reshape(*acoustic.shape[:-1], -1))

    def stream(self, sample_rate: int = SAMPLE_RATE, *, live: bool = True) -> Stream:
        """Return a new, independent stream.

        With `live=False` it gives what `forward` gives, in flat memory, up to 15 s late.
        """
        rate = check_rate(sample_rate)
        if live:
            held_back = METHODS[self.method].lookahead(self.learned)
            used = METHODS[self.method].settings  # The others were told of when they were given.
            warn_of_ignored(self._ignored(used, live=True), stacklevel=2)
        else:
            held_back = same_duration(LONGEST_BLOCK, self.frame)

        def make_processor(has_contact: bool, others: int) -> FrameProcessor:
            self._warn_of_missing_contact(has_contact)
            return self._processor(has_contact, live, others)

        latency = self.frame + held_back * self.frame // 2
        return Stream(make_processor, latency, rate, self._pipeline, self._like())

    def _pipeline(self, rate: int) -> Pipeline:
        return Pipeline(
            rate, self.max_attenuation, self._anchor, self._removes_all_noise, self.frame
        )

    def _like(self) -> Tensor:
        """Return a tensor with the model's type and device."""
        if self._anchor.dtype not in (torch.float32, torch.float64):
            raise WindFuseError(f"the model must be float32 or float64, got {self._anchor.dtype}")
        return self._anchor

    def _method(self, name: str, live: bool) -> Method:
        """Return the method of this name, on the model's weights and settings."""
        fusion = None
        for part in (each for each in METHODS[name].parts if each in DICTIONARIES):
            held = self.dictionaries.holds(part)
            frame = frame_length(len(getattr(self.dictionaries, part))) if held else FRAME
            if frame != self.frame:
                raise WindFuseError(
                    f"frame lengths clash: the model has frame={self.frame}, but the method "
                    f"{name} has a {part} dictionary for frame={frame}"
                )
        if "speech" in METHODS[name].parts:
            settings = live_settings(self._settings.solver) if live else self._settings.solver
            levels = self._settings.levels
            fusion = DictionaryFusion.around(self.dictionaries, settings, levels, self._anchor)
        context = Context(
            network=self.learned,
            fusion=fusion,
            levels=self._settings.levels,
            wearer=self._wearer,
            removes_tones=self._removes_all_noise,
            cues=self._settings.cues,
        )
        return METHODS[name](context)

    def _warn_of_missing_contact(self, has_contact: bool) -> None:
        if not has_contact and self.method != "acoustic":
            name = METHODS[self.method].without_contact
            notice = f"no contact channel: using the acoustic channel alone, with the method {name}"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)

    def _processor(self, has_contact: bool, live: bool, others: int) -> FrameProcessor:
        name = self.method if has_contact else METHODS[self.method].without_contact
        method = self._method(name, live)
        processor = method.live() if live else method.offline()
        return CombinedFrames(self._combiner_in_use(), processor, live) if others else processor

    def _combiner_in_use(self) -> Combiner:
        """Return the model's own combiner, or the shipped one, which is read at its first use."""
        if self.frame != FRAME:
            raise WindFuseError(
                f"further microphones need the combiner, a network for frame={FRAME}; "
                f"this model has frame={self.frame}"
            )
        return self._shipped_combiner(self._anchor) if self.combiner is None else self.combiner


def _add_settings(model: WindFuse, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    """Put the settings of a dictionary method into its state dict, as one plain tensor."""
    if model.dictionaries.names:
        state[prefix + _SETTINGS_KEY] = model._settings.state()


def _take_settings(model: WindFuse, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Take the settings from a state dict. One from an earlier release holds none."""
    if not model.dictionaries.names:
        return
    notices = []
    if (saved := state.pop(prefix + _SETTINGS_KEY, None)) is not None:
        notices = model._settings.load_state(saved)
    elif f"{prefix}dictionaries.pricing" in state and model.solver != SPLIT:
        notices.append(
            f"this state_dict holds no solver settings, and its atoms were trained for {SPLIT}, "
            f"not {model.solver}; load it into the model that it came from, such as tuned"
        )
    warn_of_ignored(notices, stacklevel=2)


def _take_combiner(model: WindFuse, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Make room for a state dict's combiner, or keep the model's own where it has none."""
    prefix += "combiner."
    if any(key.startswith(prefix) for key in state):
        model.combiner = model.combiner or new_combiner().to(model._anchor)
    elif model.combiner:
        state.update(model.combiner.state_dict(prefix=prefix))
