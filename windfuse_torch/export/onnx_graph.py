"""Translates a `Graph` to ONNX.

On arrays this small a runtime's time goes by the number of nodes. So a value keeps whatever shape
it has for as long as that serves, and the slices of one value become one Split.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from windfuse_torch.native.graph import (
    PRODUCTS,
    REDUCTIONS,
    Buffer,
    Graph,
    Node,
    Shape,
    View,
    dense_strides,
)

OPSET, _IR_VERSION = 18, 8
LAYER_PREFIX = "linear"  # Starts the name of each MatMul by trained weights.
_RENAMED = {"maximum": "Max", "minimum": "Min", "sum": "ReduceSum", "amax": "ReduceMax"}

Value = tuple[str, Shape]


def to_onnx(graph: Graph, fixed: Mapping[str, float]) -> onnx.ModelProto:
    """The inputs that `fixed` names become initializers."""
    writer, inputs, outputs = _Writer(), [], []
    for name, buffer in graph.inputs.items():
        writer.held[buffer] = name, buffer.shape
        if name in fixed:
            values = np.full(buffer.shape, fixed[name], np.float32)
            writer.initializers.append(numpy_helper.from_array(values, name))
        else:
            inputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, buffer.shape))
    for node in graph.nodes:
        writer.held[node.output] = writer.translate(node)
    for name, view in (("speech", graph.output), ("next_state", graph.next_state)):
        writer.nodes.append(helper.make_node("Identity", [writer.shaped(view, view.shape)], [name]))
        outputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, view.shape))
    body = helper.make_graph(writer.finished(), "windfuse", inputs, outputs, writer.initializers)
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(body, opset_imports=opsets, ir_version=_IR_VERSION)


class _Cuts(NamedTuple):
    """Slices of one value along one axis that do not overlap."""

    source: Value
    axis: int
    names: dict[tuple[int, int], str]  # By start and end.


def _pattern(shape: Shape, result: Shape) -> list[tuple[bool, int]] | None:
    """Say how broadcasting lays `shape` over `result`: as runs that are repeated or are not."""
    if len(shape) > len(result):
        return None
    pairs = zip((1,) * (len(result) - len(shape)) + shape, result, strict=True)
    long = [(own, size) for own, size in pairs if own > 1 or size > 1]
    if any(own not in (1, size) for own, size in long):
        return None
    runs = groupby(long, lambda pair: pair[0] == 1)
    return [(repeated, math.prod(size for _, size in run)) for repeated, run in runs]


def _operand_shapes(node: Node, held: Sequence[Shape]) -> Iterator[list[Shape]]:
    """Yield the sets of shapes with which an elementwise operation gives the right result."""
    output = node.output
    yield [view.shape for view in node.inputs]
    for result in (shape for shape in held if math.prod(shape) == output.size):
        shapes = [result if math.prod(shape) == output.size else shape for shape in held]
        wanted = (_pattern(view.shape, output.shape) for view in node.inputs)
        if [_pattern(shape, result) for shape in shapes] == list(wanted):
            yield shapes


def _part_shapes(node: Node, held: Sequence[Shape]) -> Iterator[tuple[list[Shape], int]]:
    """Yield the sets of shapes, each with its axis, with which Concat gives the right result."""
    outer = math.prod(node.output.shape[: node.axis])
    for model in dict.fromkeys([*held, node.output.shape]):
        for axis in range(len(model)):
            before, after = model[:axis], model[axis + 1 :]
            unit = outer * math.prod(after)
            if math.prod(before) == outer and not any(each.size % unit for each in node.inputs):
                yield [(*before, each.size // unit, *after) for each in node.inputs], axis


def _as_box(view: View, shape: Shape) -> tuple[list[int], list[int], list[int]] | None:
    """Return the starts, sizes and order of axes that cut `view` from a buffer of this shape."""
    if math.prod(shape) != view.buffer.size:
        return None
    axes = {step: axis for axis, step in enumerate(dense_strides(shape)) if shape[axis] > 1}
    starts, sizes, order = [*map(int, np.unravel_index(view.offset, shape))], [1] * len(shape), []
    for size, stride in zip(view.shape, view.strides, strict=True):
        if size > 1:
            axis = axes.pop(stride, None)
            if axis is None or starts[axis] + size > shape[axis]:
                return None
            sizes[axis] = size
            order.append(axis)
    return starts, sizes, order


class _Writer:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto | _Cuts] = []
        self.cuts: dict[tuple[str, int], list[_Cuts]] = {}
        self.initializers: list[TensorProto] = []
        self.held: dict[Buffer, Value] = {}
        self.names: dict[object, str] = {}  # Nothing is stored or computed twice.

    def constant(self, values: Any) -> str:
        values = values if isinstance(values, np.ndarray) else np.array(values, np.int64)
        key = values.dtype, values.shape, values.tobytes()
        if key not in self.names:
            self.names[key] = f"constant_{len(self.initializers)}"
            self.initializers.append(numpy_helper.from_array(values, self.names[key]))
        return self.names[key]

    def add(self, op: str, *inputs: str, label: str = "", **attributes: Any) -> str:
        key = op, inputs, str(attributes)
        if key not in self.names:
            name = self.names[key] = f"{label or op.lower()}_{len(self.nodes)}"
            self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        return self.names[key]

    def reshaped(self, value: Value, shape: Shape) -> str:
        name, present = value
        return name if present == shape else self.add("Reshape", name, self.constant(shape))

    def elements(self, view: View) -> Value:
        """Return the view's elements in order, in whichever shape takes the fewest nodes."""
        if view.buffer.values is not None:
            return self.constant(view.buffer.values), view.shape
        held, total = self.held[view.buffer], view.buffer.size
        long = [pair for pair in zip(view.shape, view.strides, strict=True) if pair[0] > 1]
        sizes, strides = tuple(size for size, _ in long), tuple(stride for _, stride in long)
        if strides == dense_strides(sizes):
            if view.size == total:
                return held
            run = View(view.buffer, view.offset, (view.size,), (1,))
            options = [(view, held[1]), (run, (total,))]
        else:
            steps = [total, *sorted({*strides, 1} - {0}, reverse=True)]
            options = [(view, held[1]), (view, tuple(map(int.__floordiv__, steps, steps[1:])))]
        for wanted, shape in options:
            if box := _as_box(wanted, shape):
                return self._cut(self.reshaped(held, shape), shape, *box)
        # Windows that overlap, for one. They are gathered in the longest pieces that fit.
        piece = math.gcd(total, view.offset, sizes[-1], *strides[:-1]) if strides[-1] == 1 else 1
        rows = self.constant(view.positions().ravel()[::piece] // piece)
        name = self.add("Gather", self.reshaped(held, (total // piece, piece)), rows)
        return name, (view.size // piece, piece)

    def _cut(
        self, name: str, shape: Shape, starts: list[int], sizes: list[int], order: list[int]
    ) -> Value:
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            if size < shape[axis]:
                name = self._slice(
                    (name, (*sizes[:axis], *shape[axis:])), axis, start, start + size
                )
        if order != sorted(order):
            order = [axis for axis in range(len(shape)) if axis not in order] + order
            return self.add("Transpose", name, perm=order), tuple(sizes[axis] for axis in order)
        return name, tuple(sizes)

    def _slice(self, source: Value, axis: int, start: int, end: int) -> str:
        name = f"{source[0]}_axis{axis}_{start}to{end}"
        groups = self.cuts.setdefault((source[0], axis), [])
        if not any((start, end) in group.names for group in groups):
            free = (g for g in groups if all(end <= low or high <= start for low, high in g.names))
            if (group := next(free, None)) is None:
                groups.append(group := _Cuts(source, axis, {}))
                self.nodes.append(group)
            group.names[start, end] = name
        return name

    def _cutting_node(self, cuts: _Cuts, label: str) -> onnx.NodeProto:
        (source, shape), axis, names = cuts
        if len(names) == 1:
            (((start, end), name),) = names.items()
            bounds = [self.constant([each]) for each in (start, end, axis)]
            return helper.make_node("Slice", [source, *bounds], [name], label)
        edges = sorted({0, shape[axis], *chain(*names)})
        outputs = [names.get(span, f"{label}_unused{span[0]}") for span in pairwise(edges)]
        sizes = self.constant(np.diff(edges).tolist())
        return helper.make_node("Split", [source, sizes], outputs, label, axis=axis)

    def finished(self) -> list[onnx.NodeProto]:
        return [
            self._cutting_node(each, f"cut_{index}") if isinstance(each, _Cuts) else each
            for index, each in enumerate(self.nodes)
        ]

    def shaped(self, view: View, shape: Shape) -> str:
        if view.buffer.values is not None:
            return self.constant(view.buffer.values.reshape(shape))
        return self.reshaped(self.elements(view), shape)

    def translate(self, node: Node) -> Value:
        op, inputs, output, axis = node
        if op == "copy" or (op == "cat" and len(inputs) == 1):
            return self.elements(inputs[0])
        held = [each.shape if each.constant else self.elements(each)[1] for each in inputs]

        def reshapes(shapes: Sequence[Shape]) -> int:
            triples = zip(inputs, held, shapes, strict=True)
            return sum(old != new and not view.constant for view, old, new in triples)

        if op == "cat":
            shapes, axis = min(_part_shapes(node, held), key=lambda option: reshapes(option[0]))
            joined = *shapes[0][:axis], sum(each[axis] for each in shapes), *shapes[0][axis + 1 :]
            return self.add("Concat", *map(self.shaped, inputs, shapes), axis=axis), joined
        if op in PRODUCTS:
            # A runtime joins MatMul and Add only if the rows are a matrix.
            fits = op == "matmul" and held[0][-1] == inputs[0].shape[-1]
            shape = held[0] if fits else inputs[0].shape
            matrix, *bias = (self.shaped(each, each.shape) for each in inputs[1:])
            label = LAYER_PREFIX if op == "linear" else ""
            name = self.add("MatMul", self.shaped(inputs[0], shape), matrix, label=label)
            return self.add("Add", name, *bias) if bias else name, (*shape[:-1], output.shape[-1])
        if op in REDUCTIONS:
            tail = inputs[0].shape[axis:]
            shape = held[0] if held[0][axis:] == tail else inputs[0].shape
            name = self.add(_RENAMED[op], self.shaped(inputs[0], shape), self.constant([axis]))
            return name, (*shape[:axis], 1, *tail[1:])
        shapes = min(_operand_shapes(node, held), key=reshapes)
        names = map(self.shaped, inputs, shapes)
        if op == "gt":
            name = self.add("Cast", self.add("Greater", *names), to=TensorProto.FLOAT)
        else:
            name = self.add(_RENAMED.get(op, op.capitalize()), *names)
        return name, np.broadcast_shapes(*shapes)
