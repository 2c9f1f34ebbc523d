"""Checking and arranging what the layers are given: spectrograms, lengths and dictionaries."""

from collections.abc import Sequence

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import on_host
from windfuse_torch.nn.weights import check_dictionary
from windfuse_torch.sparse.checks import (
    check_broadcasts,
    check_device,
    check_floats,
    check_lambda_fits,
    describe,
)
from windfuse_torch.sparse.coding import lambda_rows
from windfuse_torch.storage import DICTIONARIES
from windfuse_torch.streaming.inputs import check_lengths

Lengths = Tensor | Sequence[int]


def frame_mask(lengths: Lengths, spectra: Tensor) -> Tensor:
    """Return a boolean (..., 1, T) for (..., F, T) spectra, which is false past each item's end.

    Frames of zeros have codes of zeros, and every statistic leaves them out. So an item whose
    padding is set to zero comes out as it would alone.
    """
    batch = spectra.shape[:-2]
    frames = spectra.shape[-1]
    counts = check_lengths(lengths, torch.Size([*batch, frames]), "frames")
    ends = torch.tensor(counts, device=spectra.device).reshape(*batch, 1, 1)
    return torch.arange(frames, device=spectra.device) < ends


def stack_spectra(
    acoustic: Tensor, contact: Tensor, lengths: Lengths | None, bins: int, like: Tensor
) -> Tensor:
    """Return complex (batch, 1 + sensors, F, T), as precise as the real `like`.

    Args:
        acoustic: (..., bins, T)
        contact: (..., bins, T) or (..., sensors, bins, T)
    """
    for name, value in (("acoustic", acoustic), ("contact", contact)):
        if not (isinstance(value, Tensor) and value.is_complex()):
            raise WindFuseError(f"{name} must be a complex spectrogram, got {describe(value)}")
        check_device(name, value, "the layer", like.device)
    if acoustic.ndim < 2 or acoustic.shape[-2] != bins or not acoustic.numel():
        raise WindFuseError(
            f"acoustic must be (..., {bins}, T) and not empty, got {tuple(acoustic.shape)}"
        )
    sensors = contact.unsqueeze(-3) if contact.ndim == acoustic.ndim else contact
    has_sensors = sensors.ndim > acoustic.ndim and sensors.numel()
    if not has_sensors or (*sensors.shape[:-3], *sensors.shape[-2:]) != acoustic.shape:
        raise WindFuseError(
            "contact must be (..., F, T) or (..., sensors, F, T), to match acoustic; "
            f"got {tuple(contact.shape)} for {tuple(acoustic.shape)}"
        )
    dtype = torch.promote_types(like.dtype, torch.complex64)
    spectra = torch.cat([acoustic.unsqueeze(-3).to(dtype), sensors.to(dtype)], dim=-3)
    if lengths is not None:
        spectra = torch.where(frame_mask(lengths, acoustic).unsqueeze(-3), spectra, 0)
    return spectra.reshape(-1, *spectra.shape[-3:])


def complex_dictionaries(*matrices: Tensor) -> dict[str, Tensor]:
    """Check the three dictionaries, and return them by name in one complex type."""
    given = dict(zip(DICTIONARIES, matrices, strict=True))
    dtype = torch.complex64
    for name, matrix in given.items():
        check_dictionary(name, matrix)
        check_device(name, matrix, "speech", matrices[0].device)
        dtype = torch.promote_types(dtype, matrix.dtype)
    if len({len(matrix) for matrix in matrices}) > 1:
        shapes = ", ".join(str(tuple(matrix.shape)) for matrix in matrices)
        raise WindFuseError(f"the dictionaries must have the same number of bins, got {shapes}")
    return {name: matrix.to(dtype) for name, matrix in given.items()}


def checked_rtf(rtf: Tensor, contact: Tensor) -> Tensor:
    """Return a given H, expanded to (..., [sensors,] F)."""
    check_floats("rtf", rtf)
    check_broadcasts("rtf", rtf, "(..., [sensors,] F)", contact.shape[:-1])
    check_device("rtf", rtf, "the layer", contact.device)
    return rtf.expand(contact.shape[:-1])


def checked_lambda(lam: float | Tensor, acoustic: Tensor, atoms: int, like: Tensor) -> Tensor:
    """Lay a given λ out as (batch, T or 1, 1, atoms), with the type of the real `like`."""
    *batch, _, frames = acoustic.shape
    check_lambda_fits("lam", lam, "(..., atoms, T)", (*batch, atoms, frames), like.device)
    values = lam.to(like) if isinstance(lam, Tensor) else like.new_full((), float(lam))
    return lambda_rows(values, tuple(batch)).expand(-1, -1, -1, atoms)


def checked_eta(eta: float | Tensor, acoustic: Tensor, like: Tensor) -> Tensor:
    """Lay a given η out as (batch, F), with the type of the real `like`."""
    shape = acoustic.shape[:-1]
    check_lambda_fits("eta", eta, "(..., F)", shape, like.device)
    if (not isinstance(eta, Tensor) or on_host(eta)) and torch.as_tensor(
        eta > 1, device="cpu"
    ).any():
        raise WindFuseError(f"eta must be from 0 to 1, got {torch.as_tensor(eta).max().item():g}")
    values = eta.to(like) if isinstance(eta, Tensor) else like.new_full((), float(eta))
    return values.expand(shape).reshape(-1, shape[-1])


def shaped_as(values: Tensor, spectra: Tensor) -> Tensor:
    """Give (batch, ..., rows, T) values the leading axes and the type of (..., F, T) spectra."""
    return values.reshape(*spectra.shape[:-2], *values.shape[-2:]).to(spectra.dtype)
