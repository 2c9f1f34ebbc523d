"""Records one step of a causal function as a `Graph`, by watching it run.

`torch.export` takes seconds, and a live stream traces at every start. This takes little longer
than the step. Views need no translation: a tensor's storage and strides say what it shows.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from windfuse_torch.functional.modes import making_on_cpu
from windfuse_torch.native.graph import (
    BINARY,
    PRODUCTS,
    REDUCTIONS,
    UNARY,
    Buffer,
    Graph,
    Node,
    View,
)
from windfuse_torch.native.lowering import LOWERED, NotExportable

_QUERIES = {"get", "len", "dim", "size", "stride", "numel"}
_VIEWS = set("getitem view permute transpose unbind split squeeze unsqueeze unflatten".split())
_VIEWS |= {"as_strided", "chunk", "detach", "expand", "narrow", "unfold"}
_VIEWS_OR_COPIES = {"clone", "contiguous", "flatten", "reshape", "to"}


def flat_state(state: Any) -> Tensor:
    return torch.cat([part.flatten() for part in _tensors(state)])


def shaped_state(flat: Tensor, layout: Any) -> Any:
    """Invert `flat_state`, for a state with the shapes of `layout`."""
    pieces = iter(flat.split([part.numel() for part in _tensors(layout)]))

    def filled(part: Any) -> Any:
        if isinstance(part, Tensor):
            return next(pieces).view(part.shape)
        return getattr(part, "_make", tuple)(map(filled, part))

    return filled(layout)


def trace(
    function: Callable[..., tuple[Tensor, Any]], inputs: Mapping[str, Tensor], state: Any
) -> Graph:
    """Record `function(*inputs.values(), state)`, which returns an output and the next state.

    The state is a float32 tensor on the CPU, or tuples of them, named and nested at will. In the
    graph it is one vector, the last input. All else that the function reads is copied as it is now.
    """
    flat = flat_state(state)
    if flat.dtype != torch.float32 or not flat.is_cpu:
        raise NotExportable(f"{flat.dtype} on {flat.device}, not float32 on the CPU")
    given, recorder = [flat.new_zeros(each.shape) for each in inputs.values()], _Recorder()
    buffers = dict(zip([*inputs, "state"], map(recorder.adopt, [*given, flat]), strict=True))
    with torch.no_grad(), making_on_cpu(), recorder:
        output, following = function(*given, shaped_state(flat, state))
        # The copy gives the output a buffer of its own, whatever it is a view of.
        output = output.clone(memory_format=torch.contiguous_format)
        following = flat_state(following)
    return Graph(buffers, recorder.nodes, recorder.view(output), recorder.view(following))


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _tensors(each)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _Recorder(TorchFunctionMode):
    """Whatever does not depend on an adopted tensor is computed at once, and is a constant."""

    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        # The tensor is kept, so that no other gets its address.
        self.known: dict[int, tuple[Buffer, Tensor]] = {}

    def adopt(self, tensor: Tensor) -> Buffer:
        buffer = Buffer(tuple(tensor.shape))
        self.known[_address(tensor)] = buffer, tensor
        return buffer

    def follows(self, tensor: Tensor) -> bool:
        return _address(tensor) in self.known

    def view(self, value: Tensor | float) -> View:
        if isinstance(value, Tensor) and self.follows(value):
            buffer, offset = self.known[_address(value)][0], int(value.storage_offset())
            return View(buffer, offset, tuple(value.shape), value.stride())
        values = torch.as_tensor(value, dtype=torch.float32).detach().numpy().copy()
        return Buffer(values.shape, values).whole()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.__name__.strip("_")
        if not any(map(self.follows, _tensors([args, list(kwargs.values())]))):
            return func(*args, **kwargs)
        if name in _QUERIES | _VIEWS | _VIEWS_OR_COPIES:
            return self._rearranged(name, args[0], func(*args, **kwargs))
        in_place = func.__name__.endswith("_") and not func.__name__.endswith("__")
        if name in LOWERED and not in_place:
            with self:
                return _call(name, LOWERED[name], args, kwargs)
        if name in PRODUCTS and not kwargs:
            return self._product(name, *args)
        if name in UNARY + BINARY and len(args) == 1 + (name in BINARY) and not kwargs:
            inputs, axis = tuple(map(self.view, args)), -1
            if in_place and not (args[0].is_contiguous() and _is_whole(inputs[0])):
                raise NotExportable(f"{func.__name__} on a part of a tensor")
        elif name == "cat":
            inputs, axis = _call(name, self._joined, args, kwargs)
        elif name in REDUCTIONS:
            inputs, axis = _call(name, self._reduced, args, kwargs)
        else:
            raise NotExportable(func.__name__)
        return self._record(name, inputs, func(*args, **kwargs), axis)

    def _record(self, op: str, inputs: tuple[View, ...], result: Tensor, axis: int = -1) -> Tensor:
        if result.dtype not in (torch.float32, torch.bool):
            raise NotExportable(str(result.dtype))
        result = result.float().contiguous()
        self.nodes.append(Node(op, inputs, self.adopt(result), axis))
        return result

    def _rearranged(self, name: str, source: Tensor, result: Any) -> Any:
        if all(self.follows(each) and each.dtype == source.dtype for each in _tensors(result)):
            return result
        if name not in _VIEWS_OR_COPIES:
            raise NotExportable(f"{name} in a way that is no view")
        copy = self._record("copy", (self.view(source),), result.reshape(source.shape))
        return copy.view(result.shape)

    def _joined(self, tensors: Sequence[Tensor], dim: int = 0) -> tuple[tuple[View, ...], int]:
        rank = tensors[0].ndim
        return tuple(self.view(each) for each in tensors if each.numel()), dim % rank - rank

    def _reduced(self, values: Tensor, dim: int, keepdim: bool = False) -> tuple[tuple[View], int]:
        if not isinstance(dim, int):
            raise NotExportable("a reduction over several axes")
        return (self.view(values),), dim % values.ndim - values.ndim

    def _product(self, op: str, values: Tensor, matrix: Tensor, bias: Any = None) -> Tensor:
        constants = [matrix.mT if op == "linear" else matrix, *_tensors(bias)]
        if matrix.ndim != 2 or any(map(self.follows, constants)):
            raise NotExportable("a product by anything but a constant matrix")
        with self:
            rows = values.reshape(-1, values.shape[-1])
            rows = rows if rows.stride(1) == 1 else rows.contiguous()
        # The values of this run are never used, only its shapes.
        result = rows.new_zeros(len(rows), constants[0].shape[1])
        inputs = tuple(map(self.view, [rows, *constants]))
        return self._record(op, inputs, result).view(*values.shape[:-1], -1)


def _is_whole(view: View) -> bool:
    return not view.constant and view.size == view.buffer.size


def _call(name: str, function: Callable[..., Any], args: Sequence[Any], kwargs: Any) -> Any:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        raise NotExportable(f"{name} with other arguments than are known ({error})") from error
    return function(*args, **kwargs)
