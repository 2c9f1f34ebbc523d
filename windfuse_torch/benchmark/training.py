"""Dictionary training against the printed schedule of 25 x 1000 dense steps."""

from collections import deque
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clips
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.functional import learn_dictionary, sparse_code, stft
from windfuse_torch.fusion.alternation import DEFAULT_LAMBDA
from windfuse_torch.simulation.shaping import replay, ripple, rms
from windfuse_torch.sparse.solvers.table import Printed

_SPEECH_RMS = 0.12


def _frames(setup: Setup, seconds: int) -> Tensor:
    """Return this much speech. Where there is too little, it is replayed at other speeds."""
    clips = [clip[0] for clip in load_clips(setup.speech or SAMPLE_SPEECH, [0], seconds / 60)]
    rng = np.random.default_rng(0)
    originals = len(clips)
    while sum(map(len, clips)) < (seconds - 0.1) * SAMPLE_RATE:
        source = clips[rng.integers(originals)]
        clips.append(replay(rng, source, 3 * SAMPLE_RATE, rng.uniform(0.8, 1.25), ripple(rng, 3)))
    return torch.cat([stft(_SPEECH_RMS * clip / rms(clip)).mT for clip in clips]).mT.to(
        setup.device
    )


def _train(frames: Tensor, atoms: int, **options: Any) -> Tensor:
    return deque(learn_dictionary(frames, atoms, DEFAULT_LAMBDA, **options), 1)[0].dictionary


def _time_both(setup: Setup) -> tuple[float, float]:
    """Return the seconds of the default training, and those of the printed one, scaled."""
    frames = _frames(setup, 2 if setup.quick else 600)
    atoms, updates = (50, 2) if setup.quick else (1000, 25)
    start = setup.now()
    dictionary = _train(frames, atoms, updates=updates)
    ours = setup.now() - start
    some = frames[:, :1024]
    codes = paper.coding_steps(
        some, dictionary, some.new_zeros(atoms, some.shape[1]), DEFAULT_LAMBDA
    )
    step = setup.seconds(lambda: next(islice(codes, 4, None))) / 5
    return ours, updates * Printed.default_steps * step * frames.shape[1] / some.shape[1]


def training(setup: Setup) -> Table:
    """Time both on a large case, and compare their costs on a small one."""
    (ours, printed), peak = setup.isolated(_time_both)
    small = _frames(setup, 2 if setup.quick else 8)[:33]
    costs = []
    for solver in ("paper", "admm"):
        dictionary = _train(small, 64, solver=solver, updates=1 if setup.quick else 25)
        code = sparse_code(small, dictionary, DEFAULT_LAMBDA, steps=300)
        costs.append(f"{paper.cost(small, dictionary, code, DEFAULT_LAMBDA):.1f}")
    return [
        [
            "10 min, 1000 atoms",
            "seconds",
            "times printed",
            "peak MB",
            "cost: 8 s, 33 bins, 64 atoms",
        ],
        ["printed, scaled from 5 steps", f"{printed:.0f}", "1", "", costs[0]],
        ["default", f"{ours:.1f}", f"{printed / ours:.0f}", f"{peak:.0f}", costs[1]],
    ]
