"""Writes a `Graph` as a C function over the kernels of c/kernels.h."""

from collections.abc import Sequence

import numpy as np

from windfuse_torch.native.graph import PRODUCTS, REDUCTIONS, Buffer, Graph, View
from windfuse_torch.native.loops import Call, Formula, Loop, allocate, plan
from windfuse_torch.native.lowering import NotExportable

PANEL = 16  # Columns of a matrix that c/kernels.h wants stored together.
_FORMS = {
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


def panels_of(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut (k, n) into panels of columns, each without the rows of zeros at its top and bottom.

    Returns their values, and each one's first row and number of rows.
    """
    padded = np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % PANEL)])
    panels = padded.reshape(len(matrix), -1, PANEL).swapaxes(0, 1)
    used = np.abs(panels).max(2) > 0
    first, end = used.argmax(1), len(matrix) - used[:, ::-1].argmax(1)
    values = np.concatenate([panel[a:b] for panel, a, b in zip(panels, first, end, strict=True)])
    return values, np.stack([first, end - first], 1).astype(np.intc)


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
    if isinstance(formula, Call):
        return _FORMS[formula.op].format(*(_expression(a, elements) for a in formula.arguments))
    return elements[formula] if isinstance(formula, View) else f"{np.float32(formula)!s}f"


def table_values(values: np.ndarray) -> tuple[str, np.ndarray]:
    """Return a table's type in C, and its values in that type."""
    if not np.isfinite(values).all():
        raise NotExportable("weights that are not finite numbers")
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

    def step(self, name: str, graph: Graph) -> int:
        """Define `name(inputs..., state, output, arena)`; return the arena's size in floats."""
        loops = plan(graph)
        given = graph.inputs | {"output": graph.output.buffer}
        offsets = allocate(loops, set(given.values()))
        self.places = {buffer: (key, 0) for key, buffer in given.items()}
        self.places |= {buffer: ("arena", offset) for buffer, offset in offsets.items()}
        calls = [f"    {self.call(loop)};" for loop in loops]
        constant = graph.inputs.keys() - {"state"}
        parameters = [f"{'const ' * (key in constant)}float *{key}" for key in [*given, "arena"]]
        head = f"static void {name}({', '.join([*self.first_parameters, *parameters])})"
        self.functions.append("\n".join([head, "{", *calls, "}\n"]))
        return max((offset + buffer.size for buffer, offset in offsets.items()), default=1)

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        kind, values = table_values(values)
        key = name or kind, values.tobytes()
        if key not in self.names:
            name = self.names[key] = name or f"table_{len(self.tables)}"
            words, suffix = values.ravel().astype(str).tolist(), "," if kind == "int" else "f,"
            rows = (suffix.join(words[at : at + 8]) + suffix for at in range(0, len(words), 8))
            head = f"static const {kind} {name}[{len(words)}] ALIGNED = {{"
            self.tables.append("\n".join([head, *rows, "};"]))
        return self.names[key]

    def pointer(self, view: View) -> str:
        if view.buffer.values is not None:
            base, offset = self.table(view.buffer.values), view.offset
        else:
            base, offset = self.places[view.buffer]
            offset += view.offset
        return f"{base} + {offset}" if offset else base

    def call(self, loop: Loop) -> str:
        target, sources, formula = loop.target, loop.sources, loop.formula
        if isinstance(formula, Call) and formula.op in PRODUCTS:
            return self.product(target, *sources)
        views = [target, *sources]
        names, axes = (
            ["y", *(f"x{n}" for n in range(len(sources)))],
            _axes(views, len(target.shape)),
        )
        lines = [f"for (int i{n} = 0; i{n} < {size}; i{n}++)" for n, (size, _) in enumerate(axes)]
        places = []
        for index, name in enumerate(names):
            steps = [(strides[index], f"i{n}") for n, (_, strides) in enumerate(axes)]
            terms = [i if step == 1 else f"{step} * {i}" for step, i in steps if step]
            places.append(f"{name}[{' + '.join(terms) or 0}]")
        if isinstance(formula, Call) and formula.op in REDUCTIONS:
            count, stride = sources[0].shape[-1], sources[0].strides[-1]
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
        assert matrix.buffer.values is not None
        (rows, columns), add = target.shape, self.table
        panels, spans = panels_of(matrix.buffer.values)
        start = "NULL"
        if bias is not None and bias.buffer.values is not None:
            start = add(np.pad(bias.buffer.values, (0, -columns % PANEL)))
        sides = (f"{self.pointer(each)}, {each.strides[0]}" for each in (target, source))
        weights = f"{add(panels)}, {add(spans)}, {start}"
        return f"product({', '.join(sides)}, {rows}, {columns}, {weights})"
