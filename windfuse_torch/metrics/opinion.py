"""A predicted mean opinion score, from Distill-MOS (Stahl and Gamper, 2025).

It is a fair measure only while nothing is fitted to it, so training may not import this module.
"""

import importlib
import importlib.util
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache, partial
from types import ModuleType

import numpy as np
import torch

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.metrics.scores import METRICS, Metric, by_pieces

MOS_NOTE = "MOS is predicted by Distill-MOS, from 1 to 5; nobody listened."


def metrics_with_mos(device: torch.device | str = "cpu") -> dict[str, Metric]:
    """Return the usual metrics, and "mos", predicted on `device`, if its package is installed."""
    mos = partial(_mos, device=str(device))
    return METRICS | ({"mos": mos} if importlib.util.find_spec("distillmos") else {})


@torch.inference_mode()
def _mos(clean: np.ndarray, estimate: np.ndarray, device: str = "cpu") -> float:
    """Return the predicted MOS of `estimate`. `clean` only tells where somebody speaks."""
    predictor = _load_predictor(device)
    if isinstance(predictor, str):
        raise WindFuseError(predictor)

    def predict(_: np.ndarray, piece: np.ndarray) -> float:
        return float(predictor(torch.from_numpy(piece).to(device, torch.float32)[None]))

    return by_pieces(predict, clean, estimate)


@cache
def _load_predictor(device: str = "cpu") -> torch.nn.Module | str:
    """Return the model, or why there is none, so that a broken install is tried only once."""
    try:
        with (
            _without_torchaudio(),
            redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
            torch.random.fork_rng(devices=[]),
        ):
            model = importlib.import_module("distillmos").ConvTransformerSQAModel()
    except Exception as error:  # Missing modules, libraries and weights each raise their own.
        return (
            f"distillmos is installed but does not load ({one_line(error)}); "
            "run pip install --force-reinstall --no-deps distillmos xls-r-sqa"
        )
    return model.to(device).eval()


@contextmanager
def _without_torchaudio() -> Iterator[None]:
    """distillmos imports it for its command line alone, and it loads beside few builds of torch."""
    stand_in = ModuleType("torchaudio")
    sys.modules.setdefault("torchaudio", stand_in)
    try:
        yield
    finally:
        if sys.modules.get("torchaudio") is stand_in:
            del sys.modules["torchaudio"]
