"""Model files: safetensors with a format version and the STFT and level settings."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import atomic_path, identity, refuse_input
from windfuse_torch.functional.fusion import FusionSettings
from windfuse_torch.functional.modes import making_on_cpu
from windfuse_torch.functional.solvers.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.functional.spectral import BINS, FRAME, HOP, SAMPLE_RATE
from windfuse_torch.functional.wiener import DEFAULT_CUES, Cues, cue_table
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import LearnedFilter

FORMAT_VERSION = 3  # learned/network.py grows the networks of format 1 as they load.
SUFFIX = ".safetensors"
ASSETS = Path(__file__).parent / "assets"
NAMED = {path.stem: path for path in sorted(ASSETS.glob(f"named/*{SUFFIX}"))}
DICTIONARIES = ("speech", "wind", "contact_noise")
STFT = {"sample_rate": SAMPLE_RATE, "frame": FRAME, "hop": HOP, "window": "sqrt_hann"}
LEVELS = {"acoustic": 0.6, "contact": 0.42}  # The RMS that each channel is coded at.
_SOLVER_KEYS = ("lam", "eta", "solver", "steps", "rtf_updates")

ModelPaths = str | PathLike[str] | Sequence[str | PathLike[str]] | None


@dataclass
class Parts:
    """What a model is made of. Dictionaries are real (257, atoms, 2) pairs."""

    dictionaries: dict[str, Tensor] = field(default_factory=dict)
    network: LearnedFilter | None = None
    levels: dict[str, float] = field(default_factory=lambda: dict(LEVELS))
    settings: FusionSettings | None = None  # Those that the dictionaries were trained for.
    cues: Cues | None = None  # The constants of `wiener`.
    pricing: Tensor | None = None  # How each atom's λ follows the sound, in `REWEIGHTING_SHAPE`.

    @property
    def names(self) -> list[str]:
        return [*self.dictionaries, *(["network"] if self.network else [])]


def write_tensors(path: Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    metadata = {"windfuse": json.dumps({"format_version": FORMAT_VERSION, **header})}
    with atomic_path(path) as partial:
        partial.write_bytes(save(plain, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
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
    tensors = {name: value.float() for name, value in parts.dictionaries.items()}
    header: dict[str, Any] = {"stft": STFT, "levels": parts.levels, "training": training or {}}
    if parts.settings:
        header["solver"] = {key: getattr(parts.settings, key) for key in _SOLVER_KEYS}
    if parts.cues:
        header["wiener"] = parts.cues
    if parts.pricing is not None:
        header["pricing"] = parts.pricing.tolist()
    if parts.network:
        tensors |= parts.network.network.state_dict(prefix="network.")
        header["network"] = parts.network.size
    write_tensors(path, tensors, header)


def read_parts(path: Path) -> Parts:
    tensors, header = read_tensors(path)
    stft, levels = header.get("stft"), header.get("levels")
    if not isinstance(stft, dict) or not _valid_levels(levels):
        raise WindFuseError(f"{path}: damaged: its STFT or level settings are missing")
    for key, expected in STFT.items():
        if stft.get(key) != expected:
            raise WindFuseError(
                f"{path}: STFT settings clash: its {key} is {stft.get(key)}, the model's {expected}"
            )
    if not all(value.is_floating_point() and value.isfinite().all() for value in tensors.values()):
        raise WindFuseError(f"{path}: damaged: it holds values that are not finite numbers")
    parts = Parts(
        {n: tensors[n].float() for n in DICTIONARIES if n in tensors}, None, header["levels"]
    )
    for name, value in parts.dictionaries.items():
        if value.ndim != 3 or value.shape[::2] != (BINS, 2) or not value.any():
            shape = tuple(value.shape)
            raise WindFuseError(f"{path}: damaged: {name} is empty or has the shape {shape}")
    if "solver" in header:
        parts.settings = _stored_settings(path, header["solver"])
    elif header["format_version"] == 1:
        parts.settings = FusionSettings(solver="admm")  # So that it sounds as it did.
    if "wiener" in header:
        parts.cues = _stored_cues(path, header["wiener"])
    if "pricing" in header:
        parts.pricing = _stored_pricing(path, header["pricing"])
    if "network" in header:
        parts.network = _build_network(path, tensors, header["network"])
    if not parts.names:
        raise WindFuseError(f"{path}: holds neither a dictionary nor a network")
    return parts


def _valid_levels(levels: object) -> bool:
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
        usable = table.shape == cue_table(DEFAULT_CUES).shape and (table.log().abs() < 30).all()
    except (KeyError, TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise WindFuseError(f"{path}: damaged: the constants of wiener are missing or not positive")
    return {name: stored[name] for name in DEFAULT_CUES}


def _stored_pricing(path: Path, stored: Any) -> Tensor:
    try:
        table = torch.tensor(stored, dtype=torch.float32, device="cpu")
        usable = table.shape == REWEIGHTING_SHAPE and (table.abs() < 30).all()
    except (RuntimeError, TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise WindFuseError(f"{path}: damaged: the pricing of its atoms is incomplete or too large")
    return table


def _build_network(path: Path, tensors: dict[str, Tensor], form: Any) -> LearnedFilter:
    weights = {
        k.removeprefix("network."): v for k, v in tensors.items() if k.startswith("network.")
    }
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


def _model_files(paths: ModelPaths) -> list[Path]:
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


def load_parts(paths: ModelPaths, needed: Sequence[str]) -> tuple[Parts, list[str]]:
    """Gather the `needed` parts from files and folders; the shipped ones fill in the rest.

    Also returns the names of all parts that `paths` held.
    """
    given: dict[str, tuple[Path, Parts]] = {}
    for path in _model_files(paths):
        parts = read_parts(path)
        for name in parts.names:
            if name in given:
                raise WindFuseError(f"{path} and {given[name][0]} both hold {name}; name just one")
            given[name] = path, parts
    result = Parts()
    for name in needed:
        parts = given[name][1] if name in given else read_parts(ASSETS / f"{name}{SUFFIX}")
        if name == "network":
            result.network = parts.network
        else:
            result.dictionaries[name] = parts.dictionaries[name]
        if name == "speech":
            result.levels, result.settings, result.cues = parts.levels, parts.settings, parts.cues
            result.pricing = parts.pricing
    return result, list(given)


def fusion_settings(paths: ModelPaths, **options: Any) -> FusionSettings:
    """Return those stored with the speech dictionary, or the paper's, under the `options` given."""
    stored = load_parts(paths, ["speech"])[0].settings if paths else None
    return (stored or FusionSettings()).overridden(**options)


def load_network(paths: ModelPaths) -> LearnedFilter:
    """Return the network in `paths`, or the shipped one when there are none."""
    parts, given = load_parts(paths, ["network"])
    if parts.network is None or (given and "network" not in given):
        raise WindFuseError(f"{paths}: holds dictionaries, but no network")
    return parts.network


def save_combiner(path: Path, combiner: Combiner, training: Mapping[str, Any]) -> None:
    write_tensors(path, combiner.state_dict(), {"training": training})


def load_combiner(path: Path = ASSETS / f"combiner{SUFFIX}") -> Combiner:
    """Return it frozen, in float32 on the CPU. All methods and models share the shipped one."""
    with torch.random.fork_rng(devices=[]), making_on_cpu():
        combiner = Combiner().requires_grad_(False)
    try:
        combiner.load_state_dict(read_tensors(path)[0])
    except RuntimeError as error:
        raise WindFuseError(f"{path}: holds no combiner") from error
    return combiner


def refuse_model_as_output(target: Path, paths: ModelPaths) -> None:
    refuse_input(target, {identity(path) for path in _model_files(paths) + _model_files(ASSETS)})
