"""The step as C, compiled for this processor and called from Python."""

import ctypes
from functools import lru_cache

import numpy as np

from windfuse_torch.kernels import Kernel, build_function, may_compile
from windfuse_torch.learned.step.c_step import StepWriter, table_values
from windfuse_torch.learned.step.graph import Graph

_ALIGNMENT = 64  # Bytes.
_QUICK_TO_COMPILE = ("-O2", "-ftree-vectorize")


def _aligned(values: np.ndarray) -> np.ndarray:
    memory = np.empty(values.nbytes + _ALIGNMENT, np.uint8)
    copy = memory[-memory.ctypes.data % _ALIGNMENT :][: values.nbytes].view(values.dtype)
    copy[:] = values.ravel()
    return copy


class _WriterWithoutTables(StepWriter):
    """Its step is handed the tables, since to compile a million numbers takes seconds."""

    first_parameters = ("const void *const *tables",)

    def __init__(self) -> None:
        super().__init__()
        self.arrays: list[np.ndarray] = []

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        kind, values = table_values(values)
        self.arrays.append(_aligned(values))
        return f"(const {kind} *)tables[{len(self.arrays) - 1}]"


@lru_cache(maxsize=8)
def _built(functions: str) -> Kernel | None:
    head = '#include "kernels.h"\n'
    entry = "void run(void **a) { step(a[0], a[1], a[2], a[3], a[4], a[5]); }\n"
    return build_function(head + functions + entry, "run", [ctypes.c_void_p], _QUICK_TO_COMPILE)


class CompiledGraph:
    """The graph of `tracing.trace`. It is never written to, so streams may share it."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.writer = graph, _WriterWithoutTables()
        self.arena_size = self.writer.step("step", graph)
        self.tables = np.array([each.ctypes.data for each in self.writer.arrays], np.uintp)
        self.function = _built("\n".join(self.writer.functions))


class CompiledStep:
    """One stream's step. It writes over the state that it returned, and over its last speech."""

    def __init__(self, compiled: CompiledGraph, function: Kernel, wearer: float) -> None:
        self.compiled, self.function, graph = compiled, function, compiled.graph
        shapes = [each.shape for each in graph.inputs.values()] + [graph.outputs["speech"].shape]
        self.arrays = [
            _aligned(np.zeros(shape, np.float32)).reshape(shape)
            for shape in (*shapes, (compiled.arena_size,))
        ]
        self.spectra, self.state, given_wearer, self.speech, _ = self.arrays
        given_wearer[:] = wearer
        pointers = [each.ctypes.data for each in (compiled.tables, *self.arrays)]
        self.arguments = (ctypes.c_void_p * len(pointers))(*pointers)

    def __call__(self, spectra: np.ndarray, state: np.ndarray) -> list[np.ndarray]:
        self.spectra[:] = spectra
        if state is not self.state:
            self.state[:] = state
        self.function(self.arguments)
        return [self.speech, self.state]


def compiled_step(graph: Graph, wearer: float) -> CompiledStep | None:
    """Return None where nothing can be compiled."""
    if not may_compile():
        return None
    compiled = _compiled(_ByContent(graph))
    return CompiledStep(compiled, compiled.function, wearer) if compiled.function else None


class _ByContent:
    """Makes graphs that compute the same equal, as the key of a cache."""

    def __init__(self, graph: Graph) -> None:
        self.graph, numbers = graph, {each: n for n, each in enumerate(graph.inputs.values())}
        self.content: list[object] = []
        for op, inputs, output, axis in graph.nodes:
            numbers[output] = len(numbers)
            for buffer, *layout in inputs:
                values = buffer.values
                self.content += [numbers[buffer] if values is None else values.tobytes(), layout]
            self.content.append((op, axis))

    def __hash__(self) -> int:
        return len(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByContent) and self.content == other.content


@lru_cache(maxsize=2)
def _compiled(key: _ByContent) -> CompiledGraph:
    return CompiledGraph(key.graph)
