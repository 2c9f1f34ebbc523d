"""Code generation: writes a `Graph` as a C function over the kernels of c/kernels.h."""

from collections.abc import Sequence

import numpy as np

from windfuse_torch.native.graph import PRODUCTS, REDUCTIONS, Buffer, Graph, View
from windfuse_torch.native.loops import Call, Formula, Loop, allocate, plan
from windfuse_torch.native.lowering import NotExportable

PANEL = 16  # Columns of a matrix that c/kernels.h wants stored together.
_SPARSE = 4  # So many times smaller, a matrix is worth taking column by column.
_C_EXPRESSIONS = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({} * {})",
    "div": "({} / {})",
    "gt": "({} > {} ? 1.0f : 0.0f)",
    "maximum": "larger({}, {})",
    "minimum": "smaller({}, {})",
    "relu": "larger({}, 0.0f)",
    "sqrt": "sqrtf({})",
    "exp": "exponential({})",
    "log": "logarithm({})",
    "sigmoid": "sigmoid({})",
    "tanh": "hyperbolic_tangent({})",
}


def _panels(matrix: np.ndarray, width: int = PANEL) -> tuple[np.ndarray, np.ndarray]:
    """Cut (k, n) into panels of columns, each without the rows of zeros at its top and bottom.

    Returns their values, and each one's first row and number of rows.
    """
    if len(matrix) > np.iinfo(np.ushort).max:
        raise NotExportable(f"a layer with {len(matrix)} inputs")
    padded = np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % width)])
    panels = padded.reshape(len(matrix), -1, width).swapaxes(0, 1)
    used = np.abs(panels).max(2) > 0
    first = used.argmax(1)
    end = len(matrix) - used[:, ::-1].argmax(1)
    values = np.concatenate([panel[a:b] for panel, a, b in zip(panels, first, end, strict=True)])
    return values, np.stack([first, end - first], 1).astype(np.ushort)


def _is_quantisable(loop: Loop) -> bool:
    """Whether the loop is a product whose matrix may be quantised.

    A matrix with no negative entry pools powers, and those span too many decades.
    """
    if not (isinstance(loop.formula, Call) and loop.formula.op in PRODUCTS):
        return False
    matrix = loop.sources[1].buffer.values
    return matrix is not None and matrix.min() < 0


def _int8_panels(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round (k, n) to words as c/int8.h reads them. Returns those, and each column's scale."""
    padded = np.pad(table_values(matrix)[1], [(0, len(matrix) % 2), (0, -matrix.shape[1] % PANEL)])
    scales = np.abs(padded).max(0) / np.iinfo(np.int8).max
    levels = np.rint(padded / np.where(scales, scales, 1)).astype(np.int8)
    by_word = levels.reshape(len(levels) // 2, 2, -1, 2, PANEL // 2).transpose(2, 0, 4, 1, 3)
    return by_word.ravel().view("<i4"), scales


def _axes(views: Sequence[View], rank: int) -> list[tuple[int, list[int]]]:
    """Return the length, and each view's stride, of the fewest loops over the first axes."""
    axes: list[tuple[int, list[int]]] = []
    for axis, size in enumerate(views[0].shape[:rank]):
        strides = [view.strides[axis] for view in views]
        if size > 1 and axes and axes[-1][1] == [stride * size for stride in strides]:
            axes[-1] = axes[-1][0] * size, strides
        elif size > 1:
            axes.append((size, strides))
    return axes


def _expression(formula: Formula, elements: dict[View, str]) -> str:
    """Return a formula in C, given the C for the current element of each view."""
    if isinstance(formula, Call):
        return _C_EXPRESSIONS[formula.op].format(
            *(_expression(a, elements) for a in formula.arguments)
        )
    return elements[formula] if isinstance(formula, View) else f"{np.float32(formula)!s}f"


def table_values(values: np.ndarray) -> tuple[str, np.ndarray]:
    """Return a table's type in C, and its values in that type."""
    if not np.isfinite(values).all():
        raise NotExportable("weights that are not finite numbers")
    if values.dtype == np.ushort:
        return "unsigned short", values
    if values.dtype.kind == "i":
        return "int", values.astype(np.intc)
    return "float", values.astype(np.float32)


class StepWriter:
    """Collects C definitions. Equal tables are stored once, and equal loops share a function."""

    first_parameters: tuple[str, ...] = ()

    def __init__(self) -> None:
        self.tables: list[str] = []
        self.functions: list[str] = []
        self.names: dict[object, str] = {}
        self.places: dict[Buffer, tuple[str, int]] = {}  # A pointer's name, and an offset.

    def step(self, name: str, graph: Graph, int8: bool = False) -> int:
        """Define `name(inputs..., state, output, arena)`; return the arena's size in floats.

        With `int8`, most weights have 8 bits, and the step needs c/int8.h.
        """
        loops = plan(graph)
        given = graph.inputs | {"output": graph.output.buffer}
        offsets = allocate(loops, set(given.values()))
        self.places = {buffer: (key, 0) for key, buffer in given.items()}
        self.places |= {buffer: ("arena", offset) for buffer, offset in offsets.items()}
        size = max((offset + buffer.size for buffer, offset in offsets.items()), default=1)
        calls = []
        spare = 0  # Floats behind the arena, for a product's quantised input.
        for loop in loops:
            if int8 and _is_quantisable(loop):
                calls.append(self.product_int8(f"arena + {size}", loop.target, *loop.sources))
                spare = max(spare, int(np.ptp(loop.sources[0].positions())) // 2 + 2)
            else:
                calls.append(self.call(loop))
        constant = graph.inputs.keys() - {"state"}
        parameters = [f"{'const ' * (key in constant)}float *{key}" for key in [*given, "arena"]]
        head = f"static void {name}({', '.join([*self.first_parameters, *parameters])})"
        self.functions.append("\n".join([head, "{", *(f"    {c};" for c in calls), "}\n"]))
        return size + spare

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        """Define a constant array, and return its name in C."""
        kind, values = table_values(values)
        key = name or kind, values.tobytes()
        if key not in self.names:
            name = self.names[key] = name or f"table_{len(self.tables)}"
            words = values.ravel().astype(str).tolist()
            suffix = "f," if kind == "float" else ","
            rows = (suffix.join(words[at : at + 8]) + suffix for at in range(0, len(words), 8))
            head = f"static const {kind} {name}[{len(words)}] ALIGNED = {{"
            self.tables.append("\n".join([head, *rows, "};"]))
        return self.names[key]

    def pointer(self, view: View) -> str:
        """Return the C for the address of a view's first element."""
        if view.buffer.values is not None:
            base = self.table(view.buffer.values)
            offset = 0
        else:
            base, offset = self.places[view.buffer]
        offset += view.offset
        return f"{base} + {offset}" if offset else base

    def call(self, loop: Loop) -> str:
        """Return the C call that runs a loop, and define the function that it needs."""
        target = loop.target
        sources = loop.sources
        formula = loop.formula
        if isinstance(formula, Call) and formula.op in PRODUCTS:
            return self.product(target, *sources)
        views = [target, *sources]
        names = ["y", *(f"x{n}" for n in range(len(sources)))]
        axes = _axes(views, len(target.shape))
        lines = [f"for (int i{n} = 0; i{n} < {size}; i{n}++)" for n, (size, _) in enumerate(axes)]
        places = []
        for index, name in enumerate(names):
            steps = [(strides[index], f"i{n}") for n, (_, strides) in enumerate(axes)]
            terms = [i if step == 1 else f"{step} * {i}" for step, i in steps if step]
            places.append(f"{name}[{' + '.join(terms) or 0}]")
        if isinstance(formula, Call) and formula.op in REDUCTIONS:
            count = sources[0].shape[-1]
            stride = sources[0].strides[-1]
            value = f"{formula.op}(&{places[1]}, {count}, {stride})"
        else:
            value = _expression(formula, dict(zip(sources, places[1:], strict=True)))
        lines.append(f"{places[0]} = {value};")
        # A function for each loop, because compilers trust `restrict` on parameters alone.
        parameters = ", const ".join(f"float *restrict {name}" for name in names)
        body = "\n".join("    " * (depth + 1) + line for depth, line in enumerate(lines))
        text = f"({parameters})\n{{\n{body}\n}}"
        if text not in self.names:
            self.names[text] = f"loop_{len(self.functions)}"
            self.functions.append(f"static void {self.names[text]}{text}\n")
        return f"{self.names[text]}({', '.join(map(self.pointer, views))})"

    def product(self, target: View, source: View, matrix: View, bias: View | None = None) -> str:
        """Return the call for (rows, k) `source` times the constant (k, n) `matrix` + `bias`."""
        assert matrix.buffer.values is not None
        rows, columns = target.shape
        table = self.table
        panels, spans = _panels(matrix.buffer.values)
        sides = ", ".join(f"{self.pointer(each)}, {each.strides[0]}" for each in (target, source))
        runs, run_spans = _panels(matrix.buffer.values, 1)
        if bias is None and _SPARSE * (runs.size + run_spans.size) < panels.size:
            return f"banded({sides}, {rows}, {columns}, {table(runs)}, {table(run_spans)})"
        start = "NULL"
        if bias is not None and bias.buffer.values is not None:
            start = table(np.pad(bias.buffer.values, (0, -columns % PANEL)))
        weights = f"{table(panels)}, {table(spans)}, {start}"
        return f"product({sides}, {rows}, {columns}, {weights})"

    def product_int8(
        self, spare: str, target: View, source: View, matrix: View, bias: View | None = None
    ) -> str:
        """The same as `product` with 8-bit weights. `spare` is the address of scratch memory."""
        assert matrix.buffer.values is not None
        words, scales = _int8_panels(matrix.buffer.values)
        start = bias.buffer.values if bias else np.zeros(target.shape[1])
        assert start is not None
        sides = (f"{self.pointer(each)}, {each.strides[0]}" for each in (target, source))
        sizes = map(str, (*target.shape, source.shape[1]))
        weights = map(self.table, (words, scales, start))
        return f"product_int8({', '.join([*sides, *sizes, *weights, spare])})"
