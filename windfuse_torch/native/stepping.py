"""Runs a causal step on a live stream: short chunks as compiled C, and all else in torch."""

import ctypes
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.native.c_step import StepWriter, table_values
from windfuse_torch.native.graph import Graph
from windfuse_torch.native.jit import build_function, may_compile
from windfuse_torch.native.lowering import NotExportable
from windfuse_torch.native.tracing import flat_state, shaped_state, trace

CACHED_FRAMES = 192  # So many at once fit the processor's cache.
_ALIGNMENT = 64  # Bytes.
_QUICK_TO_COMPILE = ("-O2", "-ftree-vectorize")
_MOST_FRAMES_IN_C = 8  # On so few frames, torch's cost for each call outweighs the arithmetic.


class Stepper:
    """Carries the state of `function(*inputs, state)`, which returns an output and the next state.

    Inputs and output are real (batch, T, ...). The state is as `tracing.trace` takes it.
    No gradients pass through C, so only a `live` stream is compiled.
    """

    def __init__(
        self, function: Callable[..., tuple[Tensor, Any]], state: Any, live: bool = True
    ) -> None:
        self.function = function
        self.state = state
        self.live = live
        self.flat: np.ndarray | None = None  # While set, it is the state.
        self.shapes: list[torch.Size] = []

    def __getstate__(self) -> dict[str, object]:
        """A copy makes its own compiled step, which holds pointers."""
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> "_Instance | None":
        """The step in C; None without a compiler, or if the function cannot be traced."""
        if not (self.live and may_compile()):
            return None
        inputs = {f"input_{n}": torch.zeros(1, 1, *each) for n, each in enumerate(self.shapes)}
        try:
            program = _program(_GraphKey(trace(self.function, inputs, self.state)))
        except NotExportable:
            return None
        return _Instance(program) if program.function else None

    def __call__(self, *inputs: Tensor) -> Tensor:
        first = inputs[0]
        self.shapes = self.shapes or [each.shape[2:] for each in inputs]
        if first.shape[1] > CACHED_FRAMES:
            blocks = zip(*(each.split(CACHED_FRAMES, 1) for each in inputs), strict=True)
            return torch.cat([self(*block) for block in blocks], 1)
        few = first.shape[0] == 1 and 0 < first.shape[1] <= _MOST_FRAMES_IN_C
        if few and first.is_cpu and first.dtype == torch.float32 and self.compiled:
            if self.flat is not self.compiled.state:
                self.compiled.state[:] = flat_state(self.state) if self.flat is None else self.flat
                self.flat = self.compiled.state
            return torch.from_numpy(self.compiled.run([each.numpy() for each in inputs]))
        if self.flat is not None:
            self.state = shaped_state(torch.tensor(self.flat), self.state)
            self.flat = None
        output, self.state = self.function(*(each.contiguous() for each in inputs), self.state)
        return output


def _aligned(values: np.ndarray) -> np.ndarray:
    """Return a copy that starts at a multiple of `_ALIGNMENT` bytes."""
    memory = np.empty(values.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + values.nbytes].view(values.dtype)
    copy[:] = values.ravel()
    return copy.reshape(values.shape)


class _Program(StepWriter):
    """A compiled graph. It is never written to, so streams may share it.

    Its step is handed the tables, since to compile a million numbers takes seconds.
    """

    first_parameters = ("const void *const *tables",)

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.arrays: list[np.ndarray] = []
        arena = self.step("step", graph)
        self.shapes = [each.shape for each in graph.inputs.values()]
        self.shapes += [graph.output.shape, (arena,)]
        self.pointers = np.array([each.ctypes.data for each in self.arrays], np.uintp)
        arguments = ", ".join(f"a[{index}]" for index in range(1 + len(self.shapes)))
        entry = f"void run(void **a) {{ step({arguments}); }}\n"
        text = "\n".join(['#include "kernels.h"', *self.functions, entry])
        self.function = build_function(text, "run", (ctypes.c_void_p,), _QUICK_TO_COMPILE)

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        kind, values = table_values(values)
        self.arrays.append(_aligned(values))
        return f"(const {kind} *)tables[{len(self.arrays) - 1}]"


class _Instance:
    """One stream's memory for a program."""

    def __init__(self, program: _Program) -> None:
        self.program = program
        self.arrays = [_aligned(np.zeros(shape, np.float32)) for shape in program.shapes]
        *self.inputs, self.state, self.output, _ = self.arrays
        pointers = [each.ctypes.data for each in (program.pointers, *self.arrays)]
        self.arguments = (ctypes.c_void_p * len(pointers))(*pointers)

    def run(self, inputs: list[np.ndarray]) -> np.ndarray:
        """Map inputs of (1, T, ...) to an output of (1, T, ...), frame by frame."""
        assert self.program.function is not None
        outputs = np.empty((*inputs[0].shape[:2], *self.output.shape[2:]), np.float32)
        for frame in range(outputs.shape[1]):
            for place, values in zip(self.inputs, inputs, strict=True):
                place[:] = values[:, frame]
            self.program.function(self.arguments)
            outputs[:, frame] = self.output
        return outputs


class _GraphKey:
    """The key of a cache of programs: graphs that compute the same are equal."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        numbers = {each: n for n, each in enumerate(graph.inputs.values())}
        self.content: list[object] = [each.shape for each in numbers]
        for op, inputs, output, axis in graph.nodes:
            numbers[output] = len(numbers)
            for buffer, *layout in inputs:
                values = buffer.values
                self.content += [numbers[buffer] if values is None else values.tobytes(), layout]
            self.content.append((op, axis))

    def __hash__(self) -> int:
        return len(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _GraphKey) and self.content == other.content


@lru_cache(maxsize=4)
def _program(key: _GraphKey) -> _Program:
    return _Program(key.graph)
