"""The computation graph of one streaming step: simple operations on float32 buffers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

UNARY = ("exp", "log", "sqrt", "sigmoid", "tanh", "relu")
BINARY = ("add", "sub", "mul", "div", "maximum", "minimum", "gt")
REDUCTIONS = ("sum", "amax")
PRODUCTS = ("linear", "matmul")  # By a layer's weights, and by a fixed matrix.


def dense_strides(shape: Shape) -> Shape:
    """Return the strides, in elements, of a contiguous array in row-major order."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(eq=False)
class Buffer:
    """A contiguous array. A constant has `values`; those of any other are computed in the step."""

    shape: Shape
    values: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> "View":
        """Return the view of all its elements."""
        return View(self, 0, self.shape, dense_strides(self.shape))


class View(NamedTuple):
    """A strided view of a buffer, as a tensor is of its storage. All is counted in elements."""

    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def constant(self) -> bool:
        return self.buffer.values is not None

    def positions(self) -> np.ndarray:
        """Return where in the buffer each element lies."""
        steps = zip(np.indices(self.shape, sparse=True), self.strides, strict=True)
        return sum((index * stride for index, stride in steps), np.full(self.shape, self.offset))

    @staticmethod
    def at(buffer: Buffer, positions: np.ndarray) -> "View | None":
        """Return the view whose elements lie at `positions`, if strides can describe them."""
        flat = positions.ravel()
        shape = positions.shape
        steps = zip(shape, dense_strides(shape), strict=True)
        strides = tuple(int(flat[step] - flat[0]) if size > 1 else 0 for size, step in steps)
        view = View(buffer, int(flat[0]), shape, strides)
        return view if np.array_equal(view.positions(), positions) else None


class Node(NamedTuple):
    """One operation. `op` is "copy", "cat", or one of the names above.

    A product takes (rows, k) values, a (k, n) constant, and perhaps an (n,) constant to add.
    """

    op: str
    inputs: tuple[View, ...]
    output: Buffer
    axis: int = -1  # Of "cat" and the reductions, counted from the end.


class Graph(NamedTuple):
    """A step: its inputs, its operations in the order of execution, and its two results."""

    inputs: dict[str, Buffer]  # The last is "state".
    nodes: list[Node]
    output: View
    next_state: View
