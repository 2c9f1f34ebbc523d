"""The speed and the memory of whole batches, beside a plain FISTA and the printed algorithm."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from unittest import mock

import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.benchmark.agreement import scene
from windfuse_torch.benchmark.gradients import plain_fista
from windfuse_torch.benchmark.timing import Setup, Table, peak_megabytes
from windfuse_torch.functional import sparse_code, stft
from windfuse_torch.fusion.alternation import DEFAULT_LAMBDA, FusionSettings
from windfuse_torch.fusion.rtf import initial_rtf
from windfuse_torch.model import WindFuse
from windfuse_torch.nn import DictionaryFusion
from windfuse_torch.sparse import operators
from windfuse_torch.sparse.solvers.table import Printed

Work = Callable[[], object]
_STEPS = 100


def _measure(setup: Setup, work: Work) -> tuple[float, float]:
    """Return the median seconds after a warm-up, and the peak megabytes."""
    work()
    if setup.device.type != "cuda":
        return setup.seconds(work, 1), peak_megabytes()
    torch.cuda.reset_peak_memory_stats(setup.device)
    seconds = setup.medians({"": work}, 5)[""]
    return seconds, torch.cuda.max_memory_allocated(setup.device) / 1e6


def _table(setup: Setup, title: str, references: dict[str, float], jobs: dict[str, Work]) -> Table:
    """Time each job, and give its speed as a multiple of each reference's, which is in seconds."""
    has_kernels = setup.device.type == "cuda" and operators.HAS_TRITON
    table = [[title, "ms", *(f"times {name}" for name in references), "kernels' gain", "peak MB"]]
    for name, work in jobs.items():
        seconds, peak = _measure(setup, work)
        gain = "none run"
        if has_kernels:
            with mock.patch.object(operators, "HAS_TRITON", False):
                gain = f"{_measure(setup, work)[0] / seconds:.1f}"
        ratios = (f"{each / seconds:.1f}" for each in references.values())
        table.append([name, f"{1000 * seconds:.1f}", *ratios, gain, f"{peak:.0f}"])
    return table


def _clips(setup: Setup, batch: int) -> Tensor:
    """Return (2, batch, time) of noisy sound, each clip of which starts elsewhere."""
    sound = scene(0.2 if setup.quick else 4)[:2].to(setup.device)
    return torch.stack([sound.roll(997 * index, -1) for index in range(batch)], dim=1)


def coding(setup: Setup, batch: int) -> Table:
    """Time the same number of steps of each solver, on the 1000 shipped speech atoms."""
    signal = stft(10 * _clips(setup, batch)[0]).contiguous()
    atoms = DictionaryFusion.from_pretrained().to(setup.device).dictionaries["speech"]
    lam = signal.real.new_tensor(DEFAULT_LAMBDA)
    steps = 2 if setup.quick else _STEPS
    size = float(torch.linalg.matrix_norm(atoms, 2)) ** -2
    zeros = signal.new_zeros(batch, atoms.shape[1], signal.shape[-1])
    others: dict[str, Work] = {
        "plain FISTA": lambda: next(islice(plain_fista(signal, atoms, lam, size), steps - 1, None)),
        "printed": partial(paper.sparse_coding, signal, atoms, zeros, lam, steps),
    }
    code = partial(sparse_code, signal, atoms, lam, steps=steps)
    jobs: dict[str, Work] = {
        f"{solver}, {precision}": partial(code, solver=solver, precision=precision)
        for solver in ("fista", "admm")
        for precision in ("float32", "auto")
    }
    references = {name: _measure(setup, work)[0] for name, work in others.items()}
    return _table(setup, f"{steps} steps, {batch} x 4 s", references, jobs)


def methods(setup: Setup, batch: int) -> Table:
    """Time whole methods. Algorithm 3 as printed is scaled from a few of its 5 x 1000 steps."""
    clips = _clips(setup, batch)
    spectra = stft(10 * clips.transpose(0, 1))
    dictionaries = DictionaryFusion.from_pretrained().to(setup.device).dictionaries.values()
    usual = FusionSettings()
    rtf = initial_rtf(*spectra.unbind(1))[0]
    printed = partial(paper.enhance, spectra, list(dictionaries), rtf, usual.eta, usual.lam, 1)
    few = 2 if setup.quick else 10
    start, more = (_measure(setup, partial(printed, steps))[0] for steps in (1, 1 + few))
    whole = usual.rtf_updates * (start + (more - start) / few * (Printed.default_steps - 1))
    models = {
        "fusion": WindFuse.from_pretrained(method="fusion"),
        "fusion, float32": WindFuse.from_pretrained(method="fusion", precision="float32"),
        "fusion, tuned": WindFuse.from_pretrained("tuned", "fusion"),
        "wiener": WindFuse.from_pretrained(method="wiener"),
        "learned": WindFuse.from_pretrained(),
    }
    jobs: dict[str, Work] = {
        name: partial(model.to(setup.device), *clips) for name, model in models.items()
    }
    return _table(setup, f"{batch} x 4 s", {"printed": whole}, jobs)
