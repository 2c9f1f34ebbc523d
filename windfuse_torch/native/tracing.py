"""Tracing: records one step of a causal function as a `Graph`, by running it once.

`torch.export` takes seconds, and a live stream traces at every start. This takes little longer
than the step. Views need no translation: a tensor's storage and strides say what it shows.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from windfuse_torch.modes import making_on_cpu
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
    """Concatenate all tensors of a nested state into one vector."""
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
    given = [flat.new_zeros(each.shape) for each in inputs.values()]
    tracer = _Tracer()
    buffers = dict(zip([*inputs, "state"], map(tracer.register, [*given, flat]), strict=True))
    with torch.no_grad(), making_on_cpu(), tracer:
        output, next_state = function(*given, shaped_state(flat, state))
        # The copy gives the output a buffer of its own, whatever it is a view of.
        output = output.clone(memory_format=torch.contiguous_format)
        next_state = flat_state(next_state)
    return Graph(buffers, tracer.nodes, tracer.view(output), tracer.view(next_state))


def _tensors(value: object) -> Iterator[Tensor]:
    """Yield the tensors in nested lists and tuples."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _tensors(each)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _Tracer(TorchFunctionMode):
    """Records each operation on a traced tensor: an input, or what was computed from one.

    All else is computed at once, and is a constant of the graph.
    """

    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        # The tensor is kept, so that no other gets its address.
        self.known: dict[int, tuple[Buffer, Tensor]] = {}

    def register(self, tensor: Tensor) -> Buffer:
        """Trace a contiguous tensor from now on, and return its buffer."""
        buffer = Buffer(tuple(tensor.shape))
        self.known[_address(tensor)] = buffer, tensor
        return buffer

    def is_traced(self, tensor: Tensor) -> bool:
        return _address(tensor) in self.known

    def view(self, value: Tensor | float) -> View:
        """Return the graph's view of a traced tensor, or a new constant for any other value."""
        if isinstance(value, Tensor) and self.is_traced(value):
            buffer, _ = self.known[_address(value)]
            return View(buffer, int(value.storage_offset()), tuple(value.shape), value.stride())
        values = torch.as_tensor(value, dtype=torch.float32).detach().numpy().copy()
        return Buffer(values.shape, values).whole()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.__name__.strip("_")
        if not any(map(self.is_traced, _tensors([args, list(kwargs.values())]))):
            return func(*args, **kwargs)
        if name in _QUERIES | _VIEWS | _VIEWS_OR_COPIES:
            return self._view_or_copy(name, args[0], func(*args, **kwargs))
        in_place = func.__name__.endswith("_") and not func.__name__.endswith("__")
        if name in LOWERED and not in_place:
            with self:
                return _call(name, LOWERED[name], args, kwargs)
        if name in PRODUCTS and not kwargs:
            return self._product(name, *args)
        if name in UNARY + BINARY and len(args) == 1 + (name in BINARY) and not kwargs:
            inputs = tuple(map(self.view, args))
            axis = -1
            if in_place and not (args[0].is_contiguous() and _is_whole(inputs[0])):
                raise NotExportable(f"{func.__name__} on a part of a tensor")
        elif name == "cat":
            inputs, axis = _call(name, self._cat_inputs, args, kwargs)
        elif name in REDUCTIONS:
            inputs, axis = _call(name, self._reduction_inputs, args, kwargs)
        else:
            raise NotExportable(func.__name__)
        return self._record(name, inputs, func(*args, **kwargs), axis)

    def _record(self, op: str, inputs: tuple[View, ...], result: Tensor, axis: int = -1) -> Tensor:
        """Add a node, and return its traced result."""
        if result.dtype not in (torch.float32, torch.bool):
            raise NotExportable(str(result.dtype))
        result = result.float().contiguous()
        self.nodes.append(Node(op, inputs, self.register(result), axis))
        return result

    def _view_or_copy(self, name: str, source: Tensor, result: Any) -> Any:
        """Pass on a result that shares memory with `source`, and record a copy for any other."""
        if all(self.is_traced(each) and each.dtype == source.dtype for each in _tensors(result)):
            return result
        if name not in _VIEWS_OR_COPIES:
            raise NotExportable(f"{name} in a way that is no view")
        copy = self._record("copy", (self.view(source),), result.reshape(source.shape))
        return copy.view(result.shape)

    def _cat_inputs(self, tensors: Sequence[Tensor], dim: int = 0) -> tuple[tuple[View, ...], int]:
        rank = tensors[0].ndim
        return tuple(self.view(each) for each in tensors if each.numel()), dim % rank - rank

    def _reduction_inputs(
        self, values: Tensor, dim: int, keepdim: bool = False
    ) -> tuple[tuple[View], int]:
        if not isinstance(dim, int):
            raise NotExportable("a reduction over several axes")
        return (self.view(values),), dim % values.ndim - values.ndim

    def _product(self, op: str, values: Tensor, matrix: Tensor, bias: Any = None) -> Tensor:
        """Record `linear` or `matmul` as a product of (rows, k) values by a (k, n) constant."""
        constants = [matrix.mT if op == "linear" else matrix, *_tensors(bias)]
        if matrix.ndim != 2 or any(map(self.is_traced, constants)):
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
    """Call the stand-in for the torch function `name`, if it takes these arguments."""
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        raise NotExportable(f"{name} with other arguments than are known ({error})") from error
    return function(*args, **kwargs)
