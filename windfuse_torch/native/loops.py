"""Loop fusion and memory planning: from a `Graph` to few loops over one small arena."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from windfuse_torch.native.graph import PRODUCTS, REDUCTIONS, Buffer, Graph, Node, View
from windfuse_torch.native.lowering import NotExportable

_LONGEST_UNROLLED_SUM = 4  # A sum that is written out can be fused with the loops around it.
_ALIGNMENT = 4  # In floats.


class Call(NamedTuple):
    """An operation on sub-expressions: an inner node of a `Formula`."""

    op: str
    arguments: tuple["Formula", ...]


Formula = Call | View | float


@dataclass(eq=False)
class Loop:
    """The assignment `target = formula`, over all elements of the target.

    Outside products and reductions, every view has the target's shape.
    """

    target: View
    formula: Formula

    @property
    def elementwise(self) -> bool:
        return not isinstance(self.formula, Call) or self.formula.op not in PRODUCTS + REDUCTIONS

    @property
    def sources(self) -> list[View]:
        return list(dict.fromkeys(_views(self.formula)))


def _views(formula: Formula) -> Iterator[View]:
    """Yield the views that a formula reads."""
    if isinstance(formula, View):
        yield formula
    elif isinstance(formula, Call):
        for argument in formula.arguments:
            yield from _views(argument)


def _replaced(formula: Formula, change: Callable[[View], Formula]) -> Formula:
    """Return the formula with `change` applied to each of its views."""
    if isinstance(formula, Call):
        return Call(formula.op, tuple(_replaced(each, change) for each in formula.arguments))
    return change(formula) if isinstance(formula, View) else formula


def _view(buffer: Buffer, positions: np.ndarray) -> View:
    view = View.at(buffer, positions)
    assert view is not None
    return view


def _operand(view: View, shape: tuple[int, ...]) -> Formula:
    """Broadcast a view to `shape`. A constant whose values are all equal becomes that number."""
    values = view.buffer.values
    if values is not None and (values == values.flat[0]).all():
        return float(values.flat[0])
    own = (stride * (size > 1) for size, stride in zip(view.shape, view.strides, strict=True))
    return view._replace(shape=shape, strides=(*[0] * (len(shape) - len(view.shape)), *own))


def _loops_of(node: Node) -> Iterator[Loop]:
    """Yield the loops that compute one node, before any fusion."""
    op, inputs, output, axis = node
    if op == "cat":
        ends = np.cumsum([part.shape[axis] for part in inputs])
        places = np.split(output.whole().positions(), ends[:-1], axis)
        for part, place in zip(inputs, places, strict=True):
            yield Loop(_view(output, place), _operand(part, part.shape))
    elif op in PRODUCTS:
        yield Loop(output.whole(), Call(op, inputs))
    elif op in REDUCTIONS:
        source = inputs[0].buffer
        positions = np.moveaxis(inputs[0].positions(), axis, -1)
        target = Buffer(positions.shape[:-1]).whole()._replace(buffer=output)
        if op == "sum" and positions.shape[-1] <= _LONGEST_UNROLLED_SUM:
            terms: list[Formula] = [_view(source, each) for each in np.moveaxis(positions, -1, 0)]
            yield Loop(target, reduce(lambda left, right: Call("add", (left, right)), terms))
        else:
            yield Loop(target, Call(op, (_view(source, positions),)))
    else:
        operands = tuple(_operand(each, output.shape) for each in inputs)
        yield Loop(output.whole(), operands[0] if op == "copy" else Call(op, operands))


def _moved(view: View, table: np.ndarray, buffer: Buffer) -> View | None:
    """Follow `view` into `buffer`, where `table` says that each of its buffer's elements is.

    None if strides cannot describe that, or if a loop along it would no longer vectorise.
    """
    moved = View.at(buffer, table[view.positions()])
    inner = max((axis for axis, size in enumerate(view.shape) if size > 1), default=None)
    if moved and inner is not None and view.strides[inner] == 1 < moved.strides[inner]:
        return None
    return moved


def _fuse(loop: Loop, readers: list[Loop]) -> bool:
    """Loop fusion: compute the loop's buffer where it is read, and return whether that was done.

    It is not done where it would compute something twice.
    """
    buffer = loop.target.buffer
    reads = [view for each in readers for view in each.sources if view.buffer is buffer]
    if sum(view.size for view in reads) > buffer.size or not all(
        each.elementwise for each in readers
    ):
        return False
    formulas: dict[View, Formula] = {}
    for read in reads:
        moved = {}
        for source in loop.sources:
            if (view := _moved(read, source.positions().ravel(), source.buffer)) is None:
                return False
            moved[source] = view
        formulas[read] = _replaced(loop.formula, moved.__getitem__)
    for reader in readers:
        reader.formula = _replaced(reader.formula, lambda view: formulas.get(view, view))
    return True


def _relocate(copy: Loop, source: View, loops: list[Loop]) -> bool:
    """Copy elision: keep a buffer where `copy` would put it, and return whether that was done."""
    buffer = source.buffer
    others = [
        loop
        for loop in loops
        if loop is not copy and (loop.target.buffer is buffer or _reads(loop, buffer))
    ]
    if not source.size == buffer.size == len(np.unique(source.positions())):
        return False
    table = np.empty(buffer.size, int)
    table[source.positions()] = copy.target.positions()
    moved: dict[View, View] = {}
    for old in (view for each in others for view in (each.target, *each.sources)):
        if old.buffer is buffer:
            if (new := _moved(old, table, copy.target.buffer)) is None:
                return False
            moved[old] = new
    for each in others:
        each.target = moved.get(each.target, each.target)
        each.formula = _replaced(each.formula, lambda view: moved.get(view, view))
    return True


def _reads(loop: Loop, buffer: Buffer) -> bool:
    return any(view.buffer is buffer for view in _views(loop.formula))


def _state_in_place(loops: list[Loop], state: Buffer, next_state: Buffer) -> list[Loop]:
    """Write each part of the next state over the old, as soon as the old has been read."""
    result = [each for each in loops if each.target.buffer is not next_state]
    if any(_reads(each, next_state) for each in loops):
        raise NotExportable("its next state within the same step")
    for loop in (each for each in loops if each.target.buffer is next_state):
        if _reads(loop, state):
            raise NotExportable("a next state that is computed straight from the last")
        written = loop.target.positions()
        needed = {view.buffer for view in loop.sources}
        earlier = [
            index
            for index, other in enumerate(result)
            if other.target.buffer in needed
            or any(
                view.buffer is state and np.isin(view.positions(), written).any()
                for view in other.sources
            )
        ]
        target = loop.target._replace(buffer=state)
        result.insert(max(earlier, default=-1) + 1, Loop(target, loop.formula))
    return result


def plan(graph: Graph) -> list[Loop]:
    """Return loops that fill the output's buffer, and write the next state over the old."""
    state = graph.inputs["state"]
    next_state = graph.next_state.buffer
    outside = {*graph.inputs.values(), graph.output.buffer, next_state}
    loops = [loop for node in graph.nodes for loop in _loops_of(node)]
    read_by: dict[Buffer, list[Loop]] = {}
    for loop in loops:
        for buffer in dict.fromkeys(view.buffer for view in loop.sources):
            read_by.setdefault(buffer, []).append(loop)
    for loop in list(loops):
        buffer = loop.target.buffer
        if loop.elementwise and loop.target.size == buffer.size and buffer not in outside:
            readers = read_by.get(buffer, [])
            # The state is overwritten in parts, so nothing that writes it may read it.
            risky = _reads(loop, state) and any(
                each.target.buffer is next_state for each in readers
            )
            if not risky and _fuse(loop, readers):
                loops.remove(loop)
    for loop in list(loops):
        source = loop.formula
        if isinstance(source, View) and not source.constant and source.buffer not in outside:
            # The state is still being read when its next value is computed.
            movable = loop.target.buffer is not next_state
            if movable and _relocate(loop, source, loops):
                loops.remove(loop)
    return _state_in_place(loops, state, next_state)


def allocate(loops: list[Loop], outside: set[Buffer]) -> dict[Buffer, int]:
    """Give each temporary an offset in one arena. Those never alive together may overlap."""
    alive: dict[Buffer, range] = {}
    for index, loop in enumerate(loops):
        for view in (loop.target, *loop.sources):
            if not view.constant and view.buffer not in outside:
                alive[view.buffer] = range(alive.get(view.buffer, [index])[0], index + 1)
    offsets: dict[Buffer, int] = {}
    for buffer in sorted(alive, key=lambda each: -each.size):
        span = alive[buffer]
        offset = 0
        for other in sorted(offsets, key=offsets.__getitem__):
            together = alive[other].start < span.stop and span.start < alive[other].stop
            if together and offsets[other] < offset + buffer.size:
                end = offsets[other] + other.size
                offset = max(offset, end + -end % _ALIGNMENT)
        offsets[buffer] = offset
    return offsets
