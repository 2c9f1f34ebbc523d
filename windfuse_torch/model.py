"""`WindFuse`, the module that users import."""

import warnings
from collections.abc import Sequence
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.functional.fusion import FusionSettings
from windfuse_torch.functional.modes import has_values, making_on_cpu, without_autocast
from windfuse_torch.functional.resampling import resample
from windfuse_torch.functional.spectral import FRAME, HOP, SAMPLE_RATE, istft
from windfuse_torch.learned.filter import LearnedFilter, wearer_input
from windfuse_torch.methods import METHODS, method_named
from windfuse_torch.methods.combined import CombinedFrames
from windfuse_torch.methods.dictionaries import Dictionaries
from windfuse_torch.methods.drivers import LONGEST_BLOCK
from windfuse_torch.methods.protocol import Context, Method
from windfuse_torch.storage import (
    ModelPaths,
    Parts,
    fusion_settings,
    load_combiner,
    load_parts,
    save_parts,
)
from windfuse_torch.streaming.inputs import (
    check_attenuation,
    check_finite,
    check_rate,
    pin_traced_shape,
    stack_channels,
)
from windfuse_torch.streaming.pipeline import FrameProcessor, Pipeline
from windfuse_torch.streaming.stream import Stream

_CHUNK_SECONDS = 15


class Separation(NamedTuple):
    """Waveforms, (..., time), and the complex RTF, (..., 257), from 0 to 8 kHz."""

    speech: Tensor
    wind: Tensor
    contact_noise: Tensor
    rtf: Tensor


class WindFuse(nn.Module):
    """Removes wind and other noise from speech. Make one with `from_pretrained`.

    >>> model = WindFuse.from_pretrained()
    >>> model(torch.randn(3, 8000), torch.randn(3, 8000)).shape
    torch.Size([3, 8000])
    """

    _anchor: Tensor

    def __init__(
        self,
        parts: Parts,
        method: str,
        settings: FusionSettings | None = None,
        max_attenuation: float | None = None,
        keep: str = "voices",
    ) -> None:
        super().__init__()
        method_named(method)
        check_attenuation(max_attenuation)
        self._wearer = wearer_input(keep, parts.network if method == "learned" else None)
        self.method, self.max_attenuation = method, max_attenuation
        self._settings = settings or parts.settings or FusionSettings()
        self._levels, self._cues, self._tuned = parts.levels, parts.cues, bool(parts.settings)
        self.dictionaries = Dictionaries(parts.dictionaries, parts.pricing)
        self.learned = parts.network
        # It follows `.to()`, also for the methods that have no weights.
        anchor = next(self.parameters(), torch.zeros(0)).new_zeros(0)
        self.register_buffer("_anchor", anchor, persistent=False)
        self._clean_treble = False
        self._choose_treble(None)
        self.register_load_state_dict_post_hook(WindFuse._choose_treble)

    def _choose_treble(self, _: object) -> None:
        """Asked ahead of a call, where the weights may be on a device or in a captured graph."""
        if self.learned is not None and has_values(self.learned.network.position):
            self._clean_treble = self.learned.network.trained_outdoors

    @classmethod
    def from_pretrained(
        cls,
        path: ModelPaths = None,
        method: str | None = None,
        *,
        keep: str = "voices",
        max_attenuation: float | None = None,
        trainable: bool = False,
        lam: float | None = None,
        eta: float | None = None,
        solver: str | None = None,
        steps: int | None = None,
        rtf_updates: int | None = None,
        precision: str = FusionSettings.precision,
    ) -> "WindFuse":
        """Load a model. Solver settings left at None are the model's own, or else the paper's.

        Args:
            path: model files, folders of them, or a shipped model's name, such as "wind-only";
                the default model fills in what they lack
            method: by default "learned", or "wiener" if `path` holds dictionaries only
            keep: "voices" keeps anyone's speech; "wearer" also removes other people
            max_attenuation: in dB; keeps that much of the input in the output
            trainable: whether the dictionaries or the network take gradients
            lam: λ, the weight of sparsity
            eta: η, the weight of the acoustic microphone
            solver: "adaptive", "admm", "fista", "split", or "paper" for Algorithm 2 as printed
            steps: solver steps per RTF update
            rtf_updates: the rounds of Algorithm 3
            precision: of the solver's products: "float32", "bfloat16", or "auto" for the faster
        """
        counts = {"steps": steps, "rtf_updates": rtf_updates, "precision": precision}
        with making_on_cpu():
            settings = fusion_settings(path, lam=lam, eta=eta, solver=solver, **counts)
            given = load_parts(path, [])[1]
        if method is None:
            method = "wiener" if given and "network" not in given else "learned"
        needed = method_named(method).parts
        if given and needed and not set(given) & set(needed):
            notice = f"{method} uses nothing from {path}, which holds {', '.join(given)}"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)
        fallback = METHODS[METHODS[method].without_contact].parts
        spare = [name for name in fallback if name in given and name not in needed]
        with making_on_cpu():
            parts = load_parts(path, [*needed, *spare])[0]
            spares = {name: parts.dictionaries.pop(name) for name in spare}
            model = cls(parts, method, settings, max_attenuation, keep)
        for name, pairs in spares.items():
            model.dictionaries.hold_spare(name, pairs)
        # Like any new module, it takes torch's default device and type.
        return model.to(torch.empty(0)).requires_grad_(trainable)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the dictionaries or the network as one file that `from_pretrained` reads."""
        dictionaries = {name: getattr(self.dictionaries, name) for name in self.dictionaries.names}
        network = self.learned and _plain(self.learned)
        settings = self._settings if self._tuned else None
        constants = self._levels, settings, self._cues, self.dictionaries.pricing
        parts = Parts(dictionaries, network, *constants)
        if not parts.names:
            raise WindFuseError(f"{self.method} has no weights to save")
        if Path(path).exists() and not overwrite:
            raise WindFuseError(f"{path}: exists already; pass overwrite=True to replace it")
        save_parts(Path(path), parts)

    def extra_repr(self) -> str:
        return f"method={self.method!r}"

    def forward(
        self,
        acoustic: Tensor,
        contact: Tensor | None = None,
        sample_rate: int = SAMPLE_RATE,
        *,
        others: Tensor | None = None,
    ) -> Tensor:
        """Return the speech, (..., time), at the acoustic input's rate, level and timing.

        Args:
            acoustic: (..., time)
            contact: the same shape, or None to enhance the acoustic channel alone
            others: (..., microphones, time), up to seven more that hear the same talker
        """
        channels, rate = self._checked(acoustic, contact, others), check_rate(sample_rate)
        if not acoustic.numel():
            return acoustic.clone()
        pipeline = self._pipeline(rate)
        chunks = channels.split(_CHUNK_SECONDS * rate, dim=-1)
        with without_autocast(channels.device):
            processor = self._processor(contact is not None, False, channels, channels.shape[1] - 2)
            parts = [pipeline.run(processor, chunk, chunk is chunks[-1]) for chunk in chunks]
        return torch.cat(parts, dim=-1).reshape(acoustic.shape).to(acoustic.dtype)

    def enhance_batch(
        self, pairs: Sequence[tuple[Tensor, Tensor | None]], sample_rate: int = SAMPLE_RATE
    ) -> list[Tensor]:
        """Enhance (acoustic, contact) pairs of unequal length together, as `forward` would each."""
        rate, results, waiting = check_rate(sample_rate), {}, {}
        for index, (acoustic, contact) in enumerate(pairs):
            channels = self._checked(acoustic, contact)
            frames = channels.shape[-1] * SAMPLE_RATE / rate / HOP
            if contact is None or len(channels) != 1 or not 0 < frames < LONGEST_BLOCK - 3:
                results[index] = self(acoustic, contact, rate)
            else:
                waiting[index] = self._pipeline(rate), channels
        if waiting:
            with without_autocast(self._anchor.device):
                spectra = [pipeline.analyse(each, True) for pipeline, each in waiting.values()]
                longest = max(each.shape[-1] for each in spectra)
                # Every statistic ignores frames of zeros, so padding needs no mask.
                batch = torch.cat([pad(each, (0, longest - each.shape[-1])) for each in spectra])
                speech = self._processor(True, False, batch).process(batch, True)
                for index, own, frames_out in zip(waiting, spectra, speech, strict=True):
                    result = waiting[index][0].synthesise(
                        frames_out[None, :, : own.shape[-1]], True
                    )
                    results[index] = result.reshape(pairs[index][0].shape).to(pairs[index][0].dtype)
        return [results[index] for index in range(len(pairs))]

    def separate(
        self, acoustic: Tensor, contact: Tensor, sample_rate: int = SAMPLE_RATE
    ) -> Separation:
        """Return the speech, both noises and the RTF, under 8 kHz, with one RTF for the whole clip.

        The paper's dictionary methods give each noise as its dictionary times its code. The
        others give what the speech leaves over in each channel.
        """
        channels, rate = self._checked(acoustic, contact), check_rate(sample_rate)
        if contact is None or not acoustic.numel():
            raise WindFuseError("separate needs both channels, with at least one sample")
        with without_autocast(channels.device):
            spectra = Pipeline(rate, None, self._anchor).analyse(channels, True)
            *parts, rtf = self._method(self.method, False, spectra).separate(spectra)
            waveforms = resample(istft(torch.stack(parts)), SAMPLE_RATE, rate)
        waveforms = waveforms[..., : acoustic.shape[-1]].reshape(3, *acoustic.shape)
        speech, wind, noise = waveforms.to(acoustic.dtype)
        return Separation(speech, wind, noise, rtf.reshape(*acoustic.shape[:-1], -1))

    def stream(self, sample_rate: int = SAMPLE_RATE, *, live: bool = True) -> Stream:
        """Return a new, independent stream.

        With `live=False` it gives what `forward` gives, in flat memory, up to 15 s late.
        """
        frames = METHODS[self.method].lookahead(self.learned) if live else LONGEST_BLOCK
        return Stream(
            lambda has_contact, others: self._processor(has_contact, live, self._anchor, others),
            FRAME + frames * HOP,
            check_rate(sample_rate),
            self._pipeline,
            self._like(),
        )

    def _pipeline(self, rate: int) -> Pipeline:
        return Pipeline(rate, self.max_attenuation, self._anchor, self._clean_treble)

    def _like(self) -> Tensor:
        if self._anchor.dtype not in (torch.float32, torch.float64):
            raise WindFuseError(f"the model must be float32 or float64, got {self._anchor.dtype}")
        return self._anchor

    def _checked(
        self, acoustic: Tensor, contact: Tensor | None, others: Tensor | None = None
    ) -> Tensor:
        channels = stack_channels(pin_traced_shape(acoustic), contact, self._like(), others)
        check_finite(channels)
        return channels

    def _method(self, name: str, live: bool, signal: Tensor) -> Method:
        precision = self._settings.precision
        # bfloat16 would round differently for each cut of a stream, and momentum piles rounding up.
        if precision == "auto" and (live or self._settings.solver in ("fista", "paper")):
            precision = "float32"
        atoms = self.dictionaries.prepared(METHODS[name].parts, precision, signal)
        shared = self._levels, self._settings, self._wearer, self._cues, self.dictionaries.pricing
        return METHODS[name](Context(self.learned, atoms, *shared))

    def _processor(
        self, has_contact: bool, live: bool, signal: Tensor, others: int = 0
    ) -> FrameProcessor:
        name = self.method if has_contact else METHODS[self.method].without_contact
        if not has_contact and self.method != "acoustic":
            notice = f"no contact channel: using the acoustic channel alone, with the method {name}"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)
        method = self._method(name, live, signal)
        processor = method.live() if live else method.offline()
        if others:
            return CombinedFrames(load_combiner().to(self._anchor), processor, live)
        return processor


def _plain(network: LearnedFilter) -> LearnedFilter:
    """Return a copy with the weights in effect, whatever parametrises or prunes them."""
    with torch.random.fork_rng(devices=[]), making_on_cpu():
        plain = LearnedFilter(**network.size)
    try:
        plain.load_state_dict({name: attrgetter(name)(network) for name in plain.state_dict()})
    except (AttributeError, RuntimeError) as error:
        raise WindFuseError(
            "a network with quantised or replaced layers does not fit a model file; "
            "use torch.save on its state_dict"
        ) from error
    return plain
