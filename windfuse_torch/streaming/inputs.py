"""Checks on the tensors and numbers that a caller passes in."""

from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from windfuse_torch.dsp.resampling import HIGHEST_RATE, LOWEST_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import has_values

MOST_OTHERS = 7  # Microphones beside the reference.
_SURELY_TIME = 128  # An axis this long, before a last one of a few, is taken to be time.


def check_rate(sample_rate: object) -> int:
    """Return a valid sample rate as an `int`, or raise."""
    if isinstance(sample_rate, Real):
        rate = float(sample_rate)
        if rate.is_integer() and LOWEST_RATE <= rate <= HIGHEST_RATE:
            return int(rate)
    raise WindFuseError(
        f"sample_rate must be a whole number from {LOWEST_RATE} to {HIGHEST_RATE}, "
        f"got {sample_rate!r}"
    )


def check_attenuation(decibels: float | None) -> None:
    """Refuse a limit that is neither None nor a number of dB from 0 up."""
    if decibels is not None and not (isinstance(decibels, Real) and decibels >= 0):
        raise WindFuseError(f"max_attenuation must be 0 dB or more, got {decibels!r}")


def check_lengths(
    lengths: Tensor | Sequence[int], shape: torch.Size, unit: str = "samples"
) -> list[int]:
    """Return the lengths of the items in a (..., time) batch of this `shape`, as a flat list."""
    try:
        counts = torch.as_tensor(lengths, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise WindFuseError(f"lengths must be a tensor of integers, got {lengths!r}") from error
    fractional = counts.is_floating_point() or counts.is_complex() or counts.dtype == torch.bool
    if fractional and counts.numel():
        raise WindFuseError(f"lengths must be whole numbers of {unit}, got {counts.dtype}")
    if counts.shape != shape[:-1]:
        raise WindFuseError(
            f"lengths must have the batch shape {tuple(shape[:-1])}, got {tuple(counts.shape)}"
        )
    flat: list[int] = counts.flatten().tolist()
    for count in flat:
        if not 0 <= count <= shape[-1]:
            raise WindFuseError(f"lengths must be from 0 to {shape[-1]} {unit}, got {count}")
    return flat


def stack_channels(
    acoustic: Tensor, contact: Tensor | None, like: Tensor, others: Tensor | None = None
) -> Tensor:
    """Return (batch, 2 + others, time) in the type of `like`. A missing contact channel is zero."""
    _check_waveform("acoustic", acoustic, like)
    if contact is None:
        contact = torch.zeros_like(acoustic)
    _check_waveform("contact", contact, like)
    if acoustic.shape != contact.shape:
        raise WindFuseError(
            "acoustic and contact must have the same shape, "
            f"got {tuple(acoustic.shape)} and {tuple(contact.shape)}"
        )
    channels = [acoustic, contact, *([] if others is None else _unbound(others, acoustic, like))]
    stacked = torch.stack([each.to(like.dtype) for each in channels], dim=-2)
    return stacked.reshape(acoustic.shape[:-1].numel(), *stacked.shape[-2:])


def _unbound(others: Tensor, acoustic: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    _check_waveform("others", others, like)
    if others.ndim < 2 or (*others.shape[:-2], others.shape[-1]) != tuple(acoustic.shape):
        wanted = ", ".join(map(str, [*acoustic.shape[:-1], "microphones", acoustic.shape[-1]]))
        raise WindFuseError(f"others must have the shape ({wanted}), got {tuple(others.shape)}")
    if others.shape[-2] > MOST_OTHERS:
        raise WindFuseError(f"others takes up to {MOST_OTHERS} microphones, got {others.shape[-2]}")
    return others.unbind(-2)


def _check_waveform(name: str, waveform: Tensor, like: Tensor) -> None:
    if not isinstance(waveform, Tensor):
        raise WindFuseError(f"{name} must be a torch.Tensor, got {type(waveform).__name__}")
    if not waveform.is_floating_point():
        raise WindFuseError(
            f"{name} must hold floats, got {waveform.dtype}; scale integer PCM to [-1, 1] first"
        )
    shape = waveform.shape
    channels_last = len(shape) > 1 and shape[-1] <= 1 + MOST_OTHERS and shape[-2] >= _SURELY_TIME
    if not shape or channels_last:
        raise WindFuseError(f"{name} must be (..., time) with time last, got shape {tuple(shape)}")
    if waveform.device != like.device:
        raise WindFuseError(f"{name} is on {waveform.device}, but the model is on {like.device}")


def check_finite(channels: Tensor) -> None:
    """Refuse NaN and infinite samples. A captured graph cannot, so there they pass through."""
    if not has_values(channels) or channels.isfinite().all():
        return
    parts = channels.isfinite().tensor_split([1, 2], dim=1)
    for name, finite in zip(("acoustic", "contact", "others"), parts, strict=True):
        if not finite.all():
            raise WindFuseError(f"{name} has {int((~finite).sum())} NaN or infinite samples")


def pin_traced_shape(waveform: Tensor) -> Tensor:
    """Make a `jit.trace` refuse other shapes, since it has the loops and sizes of this one."""
    if not torch.jit.is_tracing():
        return waveform
    shape = [int(size) for size in waveform.shape]
    pinned: Tensor = torch.jit.script(_with_shape)(waveform, str(shape))
    return pinned


def _with_shape(waveform: Tensor, shape: str) -> Tensor:
    if str(waveform.shape) != shape:
        raise ValueError(
            f"WindFuse was traced for the shape {shape}, got {waveform.shape}; "
            "for audio of any length, use `windfuse export`"
        )
    return waveform
