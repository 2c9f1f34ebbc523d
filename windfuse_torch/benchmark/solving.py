"""The solvers on one real problem: the composite dictionary and a noisy clip, with H fixed."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.functional import sparse_code, stft
from windfuse_torch.fusion.alternation import FusionSettings, composite_for, stacked_rows
from windfuse_torch.fusion.rtf import initial_rtf
from windfuse_torch.model import WindFuse
from windfuse_torch.native.admm import compiled_solver
from windfuse_torch.sparse.coding import frame_scale
from windfuse_torch.sparse.composite import Composite
from windfuse_torch.sparse.products import Product, from_rows, product_dtype
from windfuse_torch.sparse.solvers.admm import Adaptive, Admm
from windfuse_torch.sparse.solvers.base import Solver
from windfuse_torch.sparse.solvers.fista import Fista
from windfuse_torch.sparse.solvers.rounds import Rounds
from windfuse_torch.sparse.solvers.table import Printed
from windfuse_torch.storage import LEVELS

SETTINGS = FusionSettings()


class Problem:
    """The coding problem (9) for a clip at the coding levels, by blocks and as dense matrices."""

    def __init__(self, setup: Setup) -> None:
        self.model = WindFuse.from_pretrained(method="fusion").to(setup.device)
        spectra = stft(setup.clip()[None], keep_offset=False)
        spectra = BlockStatistics().admit(spectra, spectra.real.new_tensor(list(LEVELS.values())))
        self.rows = stacked_rows(spectra, (0, 1))
        self.rtf = initial_rtf(*spectra.unbind(1))[0]
        exact = self.composite("float32")
        weighted = exact.weighted(self.rows)
        self.dense = exact.dense()[0]
        self.signal = from_rows(weighted)[0].contiguous()
        self.scale = frame_scale(weighted)
        self.default = compiled_solver("adaptive", spectra, exact.blocks) or Adaptive

    def composite(self, precision: str) -> Composite:
        held, dtype = self.model.dictionaries, product_dtype(precision, self.rows)
        atoms = {name: held.prepared(name, held.pairs(name), dtype) for name in held.names}
        return composite_for(atoms, (0, 1), SETTINGS.eta, self.rtf)

    def cost(self, code: Tensor) -> float:
        return paper.cost(self.signal, self.dense, code, SETTINGS.lam)

    def by_blocks(self, kind: type[Solver], precision: str, steps: int) -> Tensor:
        dictionary = self.composite(precision)
        codes = Rounds(kind, SETTINGS.lam, self.scale).spend(dictionary, self.rows, steps)
        return from_rows(torch.cat(codes, -1))[0]

    def as_matrix(self, solver: str, precision: str, steps: int) -> Tensor:
        return sparse_code(
            self.signal, self.dense, SETTINGS.lam, solver=solver, steps=steps, precision=precision
        )

    def printed(self) -> Iterator[Tensor]:
        start = self.signal.new_zeros(self.dense.shape[1], self.signal.shape[1])
        return paper.coding_steps(self.signal, self.dense, start, SETTINGS.lam)

    def pylops(self) -> Iterator[Tensor]:
        from pylops import MatrixMult
        from pylops.optimization.cls_sparsity import FISTA

        dense = self.dense.cpu().numpy()
        signal = self.signal.cpu().numpy()
        solver = FISTA(MatrixMult(dense, otherdims=signal.shape[1:], dtype=dense.dtype))
        step = float(torch.linalg.matrix_norm(self.dense, 2)) ** -2
        code = solver.setup(signal.ravel(), eps=2 * SETTINGS.lam, alpha=step, niter=10**6)
        ahead = code.copy()
        while True:
            code, ahead, _ = solver.step(code, ahead)
            yield torch.from_numpy(code.reshape(-1, signal.shape[1])).to(self.dense)


def fewest_steps(
    setup: Setup, solve: Callable[[int], Tensor], close: Callable[[Tensor], bool]
) -> int:
    """Return about the fewest steps that come close, or 0."""
    steps = 8
    while not close(solve(steps)):
        if (steps := round(steps * 1.25)) > (10 if setup.quick else 2000):
            return 0
    return steps


def follow(
    setup: Setup, codes: Iterator[Tensor], close: Callable[[Tensor], bool]
) -> tuple[int, float, bool]:
    """Step until close, with the checks off the clock. Return steps, seconds and success."""
    steps = 0
    seconds = 0.0
    arrived = False
    while not arrived and steps < (10 if setup.quick else 3000):
        start = setup.now()
        code = next(islice(codes, 9, None))
        seconds += setup.now() - start
        steps += 10
        arrived = close(code)
    return steps, seconds, arrived


def time_to_one_percent(setup: Setup) -> Table:
    """Time each solver until it is within 1 % of the best cost."""
    problem = Problem(setup)
    best = problem.cost(problem.by_blocks(Admm, "float32", 10 if setup.quick else 400))

    def close(code: Tensor) -> bool:
        return problem.cost(code) <= 1.01 * best

    results = {"Algorithm 2 as printed": follow(setup, problem.printed(), close)}
    if importlib.util.find_spec("pylops"):
        results["PyLops FISTA (CPU)"] = follow(setup, problem.pylops(), close)
    reference, (_, slow, _) = list(results.items())[-1]
    ours = {
        "adaptive by blocks (fusion's default)": partial(
            problem.by_blocks, problem.default, "auto"
        ),
        "fista by blocks": partial(problem.by_blocks, Fista, "float32"),
        "sparse_code (admm, float32)": partial(problem.as_matrix, "admm", "float32"),
        "sparse_code (admm, auto)": partial(problem.as_matrix, "admm", "auto"),
    }
    for name, solve in ours.items():
        steps = fewest_steps(setup, solve, close)
        results[name] = steps, setup.seconds(partial(solve, steps or 1), 3), steps > 0
    return [["solver", "steps", "seconds", f"times {reference}"]] + [
        [name, str(steps), f"{seconds:.2f}", f"{slow / seconds:.1f}" if arrived else "not reached"]
        for name, (steps, seconds, arrived) in results.items()
    ]


def against_printed(setup: Setup) -> Table:
    """Time the method `fusion` beside the printed schedule of 5 x 1000 steps."""
    problem = Problem(setup)
    clip = setup.clip()
    codes = problem.printed()
    printed_steps = SETTINGS.rtf_updates * Printed.default_steps
    work: dict[str, Callable[[], object]] = {"printed": lambda: next(islice(codes, 4, None))}
    for precision in ("auto", "float32"):
        model = WindFuse.from_pretrained(method="fusion", precision=precision).to(setup.device)
        work[precision] = partial(model, *clip)
    seconds = setup.medians(work, 9)
    printed = seconds.pop("printed") / 5 * printed_steps
    steps = SETTINGS.rtf_updates * SETTINGS.steps_per_update
    slow = problem.cost(next(islice(problem.printed(), (10 if setup.quick else 1000) - 1, None)))
    table = [
        ["fusion of 4 s", "median seconds", "times printed", "cost with H fixed"],
        ["printed, scaled from 5 steps", f"{printed:.1f}", "1", f"{slow:.1f} (1000 steps)"],
    ]
    for precision, ours in seconds.items():
        cost = problem.cost(problem.by_blocks(problem.default, precision, steps))
        figures = f"{ours:.3f}", f"{printed / ours:.0f}", f"{cost:.1f} ({steps} steps)"
        table.append([f"precision={precision}", *figures])
    plain = SETTINGS.rtf_updates * Admm.steps_per_round
    cost = problem.cost(problem.by_blocks(Admm, "float32", plain))
    table.append(["solver=admm, for its cost", "", "", f"{cost:.1f} ({plain} steps)"])
    return table


def _best_rate(setup: Setup, dtype: torch.dtype) -> float:
    """Return the most operations a second that bare products reach, by any route."""
    rates = []
    for rows, inner, columns in ((256, 512, 2048), (256, 2048, 512), (1024, 1024, 1024)):
        left = torch.randn(1, rows, 2, inner // 2, dtype=dtype, device=setup.device)
        right = torch.randn(columns, inner, dtype=dtype, device=setup.device)
        routes = partial(Product(right), left), partial(torch.matmul, left.flatten(-2), right.T)
        rates += [2 * rows * inner * columns / setup.seconds(each, 20) for each in routes]
    return max(rates)


def product_share(setup: Setup) -> Table:
    """Compare the plain ADMM loop with its products alone, each at the best rate for its type."""
    problem = Problem(setup)
    table = [["precision", "best GFLOP/s", "loop GFLOP/s", "share"]]
    frames = problem.rows.shape[1]
    full_rate = _best_rate(setup, torch.float32)
    for precision in ("auto", "float32"):
        dictionary = problem.composite(precision)
        dtype = dictionary.shared.dtype
        solver = Admm(dictionary, SETTINGS.lam, problem.scale)
        rate = full_rate if dtype == torch.float32 else _best_rate(setup, dtype)
        state = solver.solve(problem.rows, None, 2)
        step = setup.seconds(partial(solver.solve, problem.rows, state, 10)) / 10
        # A complex product is 8 operations, and a step both synthesises and analyses.
        atoms = 16 * frames * sum(block.band * block.count for block in dictionary.blocks)
        inverse = (
            8 * frames * sum(block.width for block in dictionary.blocks) ** 2
        )  # Always in float32.
        share = (atoms / rate + inverse / full_rate) / step
        figures = f"{rate / 1e9:.0f}", f"{(atoms + inverse) / step / 1e9:.0f}", f"{share:.0%}"
        table.append([f"{precision}: {str(dtype).removeprefix('torch.')}", *figures])
    return table
