"""Model files: safetensors with a format version and the STFT and level settings."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from windfuse_torch.dsp.spectral import (
    FRAME,
    LONGEST_FRAME,
    SAMPLE_RATE,
    SHORTEST_FRAME,
    frame_length,
)
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import atomic_path, identity, refuse_input
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.fusion.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.fusion.wiener import DEFAULT_CUES, Cues, cue_table
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.migrations import implied_solver
from windfuse_torch.modes import has_values, making_on_cpu

FORMAT_VERSION = 4  # migrations.py converts the earlier ones.
SUFFIX = ".safetensors"
ASSETS = Path(__file__).parent / "assets"
NAMED = {path.stem: path for path in sorted(ASSETS.glob(f"named/*{SUFFIX}"))}
DICTIONARIES = ("speech", "wind", "contact_noise")
LEVELS = {"acoustic": 0.6, "contact": 0.42}  # The `channel_level` that each is coded at.
_SOLVER_KEYS = ("lam", "eta", "solver", "steps", "rtf_updates")
_COMBINER_KEY = "sharpness"  # A weight that only a combiner has.
_LARGEST_LOG = 30  # Of a stored weight. Beyond it, float32 overflows.

ModelPaths = str | PathLike[str] | Sequence[str | PathLike[str]] | None


@dataclass
class Parts:
    """What a model is made of.

    Attributes:
        dictionaries: real (F, atoms, 2) pairs by name; F gives the frame length
        levels: the level that each channel is coded at
        settings: those that the dictionaries were trained for
        cues: the constants of `wiener`
        pricing: the weights of `fusion.reweighting`, in `REWEIGHTING_SHAPE`
        combiner: the model's own, which stands in for the shipped one
        method: the one that the dictionaries are meant for, where the user names none
        training: the settings that made the file that was read
        trained_lam: the λ that the file's dictionaries were trained with, if one was chosen
    """

    dictionaries: dict[str, Tensor] = field(default_factory=dict)
    network: LearnedFilter | None = None
    levels: dict[str, float] = field(default_factory=lambda: dict(LEVELS))
    settings: FusionSettings | None = None
    cues: Cues | None = None
    pricing: Tensor | None = None
    combiner: Combiner | None = None
    method: str | None = None
    training: dict[str, Any] = field(default_factory=dict)
    trained_lam: float | None = None

    @property
    def names(self) -> list[str]:
        """Return the names of the dictionaries and networks that it holds."""
        networks = {"network": self.network, "combiner": self.combiner}
        return [*self.dictionaries, *(name for name, held in networks.items() if held)]

    def frame_of(self, name: str) -> int:
        """Return the frame length that one of the parts works on."""
        return frame_length(len(self.dictionaries[name])) if name in self.dictionaries else FRAME


class Source(NamedTuple):
    """A model file, and all that it holds."""

    path: Path
    parts: Parts


def is_dictionary_shape(shape: Sequence[int]) -> bool:
    """Whether it is (F, atoms, 2), with the F of a frame length that the methods take."""
    pairs = len(shape) == 3 and shape[2] == 2
    return pairs and SHORTEST_FRAME <= frame_length(shape[0]) <= LONGEST_FRAME


def _stft_settings(frame: int) -> dict[str, Any]:
    return {"sample_rate": SAMPLE_RATE, "frame": frame, "hop": frame // 2, "window": "sqrt_hann"}


def write_tensors(path: Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    """Write a safetensors file whole or not at all, with `header` as its metadata."""
    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    metadata = {"windfuse": json.dumps({"format_version": FORMAT_VERSION, **header})}
    with atomic_path(path) as partial:
        partial.write_bytes(save(plain, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the header of a file from `write_tensors`."""
    try:
        # Read here, because safetensors opens no file whose name is not UTF-8.
        with path.open("rb") as file:
            size = int.from_bytes(opening := file.read(8), "little")
            if size > path.stat().st_size:  # Before gigabytes of a wrong file are read.
                raise ValueError("its header is longer than the file")
            data = opening + file.read()
        tensors = load(data)
        metadata = json.loads(data[8 : 8 + size]).get("__metadata__") or {}
        header = json.loads(metadata.get("windfuse", "{}"))
        version = header.get("format_version") if isinstance(header, dict) else None
    except (SafetensorError, OSError, ValueError) as error:
        raise WindFuseError(f"{path}: damaged, or not a model file ({one_line(error)})") from error
    if not isinstance(version, int) or version < 1:
        raise WindFuseError(f"{path}: not a windfuse model: it has no format version")
    if version > FORMAT_VERSION:
        raise WindFuseError(
            f"{path}: has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade windfuse_torch"
        )
    return tensors, header


def save_parts(path: Path, parts: Parts, training: Mapping[str, Any] | None = None) -> None:
    """Write a model file. `training` is the record of the settings that made it."""
    for name, value in parts.dictionaries.items():
        if not is_dictionary_shape(value.shape):
            raise WindFuseError(
                f"a model file holds dictionaries of {SHORTEST_FRAME // 2 + 1} to "
                f"{LONGEST_FRAME // 2 + 1} bins; {name} has the shape {tuple(value.shape)}"
            )
    frames = {name: parts.frame_of(name) for name in parts.names}
    if len(set(frames.values())) > 1:
        raise WindFuseError(f"a model file has one frame length, got {frames}")
    tensors = {name: value.float() for name, value in parts.dictionaries.items()}
    stft = _stft_settings(next(iter(frames.values()), FRAME))
    header: dict[str, Any] = {"stft": stft, "levels": parts.levels, "training": training or {}}
    if parts.settings:
        header["solver"] = {key: getattr(parts.settings, key) for key in _SOLVER_KEYS}
    if parts.method:
        header["method"] = parts.method
    if parts.cues:
        header["wiener"] = parts.cues
    if parts.pricing is not None:
        header["pricing"] = parts.pricing.tolist()
    if parts.network:
        tensors |= parts.network.network.state_dict(prefix="network.")
        header["network"] = parts.network.size
    if parts.combiner:
        tensors |= parts.combiner.state_dict(prefix="combiner.")
    write_tensors(path, tensors, header)


def read_parts(path: Path) -> Parts:
    """Return all that a model file holds, or refuse it with the reason."""
    tensors, header = read_tensors(path)
    if not all(value.is_floating_point() and value.isfinite().all() for value in tensors.values()):
        raise WindFuseError(f"{path}: damaged: it holds values that are not finite numbers")
    training = header["training"] if isinstance(header.get("training"), dict) else {}
    if "stft" not in header and _COMBINER_KEY in tensors:  # As `save_combiner` writes it.
        return Parts(combiner=_build_combiner(path, tensors), training=training)
    if not isinstance(header.get("stft"), dict) or not valid_levels(header.get("levels")):
        raise WindFuseError(f"{path}: damaged: its STFT or level settings are missing")
    dictionaries = {name: tensors[name].float() for name in DICTIONARIES if name in tensors}
    for name, value in dictionaries.items():
        if not (is_dictionary_shape(value.shape) and value.any()):
            shape = tuple(value.shape)
            raise WindFuseError(f"{path}: damaged: {name} is empty or has the shape {shape}")
    parts = Parts(dictionaries, levels=header["levels"], training=training)
    if isinstance(training.get("lambda"), int | float):
        parts.trained_lam = training["lambda"]
    if "solver" in header:
        parts.settings = _stored_settings(path, header["solver"])
        parts.trained_lam = parts.settings.lam
    elif solver := implied_solver(header):
        parts.settings = FusionSettings(solver=solver)
    if "method" in header:
        parts.method = str(header["method"])
    if "wiener" in header:
        parts.cues = _stored_cues(path, header["wiener"])
    if "pricing" in header:
        parts.pricing = _stored_reweighting(path, header["pricing"])
    if "network" in header:
        parts.network = _build_network(path, tensors, header["network"])
    if combiner := _under("combiner.", tensors):
        parts.combiner = _build_combiner(path, combiner)
    if not parts.names:
        raise WindFuseError(f"{path}: holds neither a dictionary nor a network")
    _check_stft(path, header["stft"], parts)
    return parts


def _check_stft(path: Path, stft: Mapping[str, Any], parts: Parts) -> None:
    for name in parts.names:
        for key, expected in _stft_settings(parts.frame_of(name)).items():
            if stft.get(key) != expected:
                shape = parts.dictionaries[name].shape if name in parts.dictionaries else None
                part = f"{name} of shape {tuple(shape)}" if shape else f"the {name}"
                raise WindFuseError(
                    f"{path}: STFT settings clash: its {key} is {stft.get(key)}, "
                    f"but {part} needs {expected}"
                )


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names start with `prefix`, without it."""
    names = [name for name in tensors if name.startswith(prefix)]
    return {name.removeprefix(prefix): tensors[name] for name in names}


def valid_levels(levels: object) -> bool:
    """Whether it maps each channel's name to a usable coding level."""
    return (
        isinstance(levels, dict)
        and levels.keys() == LEVELS.keys()
        and all(isinstance(value, int | float) and 1e-6 < value < 1e6 for value in levels.values())
    )


def _stored_settings(path: Path, stored: Any) -> FusionSettings:
    if not isinstance(stored, dict) or stored.keys() != set(_SOLVER_KEYS):
        raise WindFuseError(f"{path}: damaged: its solver settings are incomplete")
    try:
        return FusionSettings(**stored)
    except WindFuseError as error:
        raise WindFuseError(f"{path}: damaged: {error}") from error


def _stored_cues(path: Path, stored: Any) -> Cues:
    try:
        table = cue_table(stored)
        complete = table.shape == cue_table(DEFAULT_CUES).shape
        usable = complete and (table.log().abs() < _LARGEST_LOG).all()
    except (KeyError, TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise WindFuseError(f"{path}: damaged: the constants of wiener are missing or not positive")
    return {name: stored[name] for name in DEFAULT_CUES}


def _stored_reweighting(path: Path, stored: Any) -> Tensor:
    try:
        table = torch.tensor(stored, dtype=torch.float32, device="cpu")
        usable = table.shape == REWEIGHTING_SHAPE and (table.abs() < _LARGEST_LOG).all()
    except (RuntimeError, TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise WindFuseError(f"{path}: damaged: its weights for λ are incomplete or too large")
    return table


def _build_network(path: Path, tensors: dict[str, Tensor], form: Any) -> LearnedFilter:
    weights = _under("network.", tensors)
    try:
        # Sized from the weights, not the header, so a file cannot ask for more than it holds.
        channels = weights["encode_middle.weight"].shape[0]
        hidden = weights["recurrence.weight_hh_l0"].shape[1]
        backward = weights.get("backward.first.output.weight", torch.empty(0, 0)).shape[1]
        held = sum(value.numel() for value in weights.values())
        if 4 * channels**2 + 3 * hidden**2 + 3 * backward**2 > held:
            raise KeyError("size")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)  # For the layers that format 1 lacks.
            network = LearnedFilter(channels, hidden, dict(form).get("lookahead", 1), backward)
        network.network.load_state_dict(weights)
    except (KeyError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise WindFuseError(f"{path}: damaged: the network's weights do not fit") from error
    return network


def new_combiner() -> Combiner:
    """Return a frozen combiner on the CPU to load weights into. It draws on no global seed."""
    with torch.random.fork_rng(devices=[]), making_on_cpu():
        return Combiner().requires_grad_(False)


def _build_combiner(path: Path, weights: Mapping[str, Tensor]) -> Combiner:
    combiner = new_combiner()
    try:
        combiner.load_state_dict(weights)
    except RuntimeError as error:
        raise WindFuseError(f"{path}: damaged: the combiner's weights do not fit") from error
    return combiner


def model_files(paths: ModelPaths) -> list[Path]:
    """Return the files that paths, folders and shipped names stand for."""
    if paths is None:
        return []
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | PathLike) else paths):
        path = path if path.exists() else NAMED.get(str(path), path)
        if not path.exists():
            shipped = ", ".join(NAMED)
            raise WindFuseError(f"{path}: no such model file or folder; shipped are {shipped}")
        found = sorted(path.rglob(f"[!.]*{SUFFIX}")) if path.is_dir() else [path]
        if not found:
            raise WindFuseError(f"{path}: holds no {SUFFIX} file")
        files += found
    return files


def read_sources(paths: ModelPaths) -> dict[str, Source]:
    """Read each of the files once, and return by name where each part is."""
    sources: dict[str, Source] = {}
    for path in model_files(paths):
        parts = read_parts(path)
        for name in parts.names:
            if name in sources:
                earlier = sources[name].path
                raise WindFuseError(f"{path} and {earlier} both hold {name}; name just one")
            sources[name] = Source(path, parts)
    return sources


def shipped_file(part: str, keep: str | None = None) -> Path:
    """Return the file that fills in a part. To keep the background takes a network of its own."""
    if part == "network" and keep == "background":
        return ASSETS / "named" / f"background{SUFFIX}"
    return ASSETS / f"{part}{SUFFIX}"


def gather_parts(
    sources: Mapping[str, Source],
    needed: Sequence[str],
    frame: int | None = None,
    keep: str | None = None,
) -> Parts:
    """Take the `needed` parts from `sources`, or else the shipped ones for this `keep`.

    The speech dictionary's file decides the levels and the settings. All parts must have one
    frame length, which is `frame` if that is given.
    """
    result = Parts()
    wanted = f"frame={frame} was asked for"
    for name in needed:
        parts = sources[name].parts if name in sources else read_parts(shipped_file(name, keep))
        noun = f"{name} dictionary" if name in DICTIONARIES else name
        origin = f"the {noun} in {sources[name].path}" if name in sources else f"the shipped {noun}"
        own_frame = f"{origin} is for frame={parts.frame_of(name)}"
        if frame is None:
            frame = parts.frame_of(name)
            wanted = own_frame
        if parts.frame_of(name) != frame:
            trainable = f"train one with `windfuse train dict={name} frame={frame}`"
            advice = trainable if name in DICTIONARIES else "the networks take no other"
            raise WindFuseError(f"frame lengths clash: {wanted}, but {own_frame}; {advice}")
        if name == "network":
            result.network = parts.network
        elif name == "combiner":
            result.combiner = parts.combiner
        else:
            result.dictionaries[name] = parts.dictionaries[name]
        if name in ("speech", "network"):
            result.training = parts.training
        if name == "speech":
            result.levels = parts.levels
            result.settings = parts.settings
            result.method = parts.method
            result.cues = parts.cues
            result.pricing = parts.pricing
    return result


def load_parts(
    paths: ModelPaths, needed: Sequence[str], frame: int | None = None
) -> tuple[Parts, list[str]]:
    """Return `gather_parts` of files and folders, and the names of all parts that those hold."""
    sources = read_sources(paths)
    return gather_parts(sources, needed, frame), list(sources)


def fusion_settings(paths: ModelPaths, **options: Any) -> FusionSettings:
    """Return those stored with the speech dictionary, or the paper's, under the `options` given."""
    stored = load_parts(paths, ["speech"])[0].settings if paths else None
    return (stored or FusionSettings()).overridden(**options)


def load_network(paths: ModelPaths, keep: str | None = None) -> LearnedFilter:
    """Return the network in `paths`, or where they hold none, the shipped one for `keep`."""
    sources = read_sources(paths)
    network = gather_parts(sources, ["network"], keep=keep).network
    if network is None or ("network" not in sources and sources.keys() & DICTIONARIES):
        raise WindFuseError(f"{paths}: holds dictionaries, but no network")
    return network


def default_keep(network: LearnedFilter | None) -> str:
    """Return "voices", unless the network was trained only for another value of `keep`."""
    if network is None or not has_values(network.network.keep_flags):
        return "voices"
    return next(iter(network.network.keeps), "voices")


def save_combiner(path: Path, combiner: Combiner, training: Mapping[str, Any]) -> None:
    """Write a file that holds a combiner alone."""
    write_tensors(path, combiner.state_dict(), {"training": training})


def load_combiner(paths: ModelPaths = None) -> Combiner:
    """Return the combiner in `paths`, or else the shipped one: frozen, and on the CPU."""
    combiner = load_parts(paths, ["combiner"])[0].combiner
    assert combiner is not None
    return combiner


def refuse_model_as_output(target: Path, paths: ModelPaths) -> None:
    """Refuse to write over one of the model's own files, or a shipped one."""
    refuse_input(target, {identity(path) for path in model_files(paths) + model_files(ASSETS)})
