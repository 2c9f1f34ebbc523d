"""Whole methods, offline and streamed, beside the peers and on one thread like them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from windfuse_torch.benchmark.peers import installed_peers
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.methods import METHODS
from windfuse_torch.model import WindFuse
from windfuse_torch.storage import DICTIONARIES, load_parts

_CODING_METHODS = ("fusion", "wiener")


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def resized_model(method: str, atoms: int) -> WindFuse:
    """Return a model with the first `atoms` of each shipped dictionary, repeated if need be."""
    parts = load_parts(None, DICTIONARIES)[0]
    for name, pairs in parts.dictionaries.items():
        parts.dictionaries[name] = pairs[:, torch.arange(atoms) % pairs.shape[1]]
    return WindFuse(parts, method)


def _tuned_models() -> dict[str, WindFuse]:
    return {f"{name}, tuned": WindFuse.from_pretrained("tuned", name) for name in _CODING_METHODS}


@_one_thread()
def offline(setup: Setup) -> Table:
    """Time each method and peer on 10 s of audio."""
    clip = setup.clip(10)
    peers = installed_peers(1)
    work: dict[str, Callable[[], object]] = {}
    for name, peer in peers.items():
        frames = peer.cut(resample(clip[0].cpu(), SAMPLE_RATE, peer.rate).numpy())
        work[name] = partial(peer.run, frames)
    models = {name: WindFuse.from_pretrained(method=name) for name in METHODS} | _tuned_models()
    work |= {name: partial(model.to(setup.device), *clip) for name, model in models.items()}
    seconds = setup.medians(work, 5)
    duration = clip.shape[-1] / SAMPLE_RATE
    fastest = min((seconds[name] for name in peers), default=None)
    return [["one thread", "seconds per second", "times the fastest peer"]] + [
        [
            name,
            f"{each / duration:.4f}",
            f"{fastest / each:.2f}" if fastest else "no peer installed",
        ]
        for name, each in seconds.items()
    ]


@_one_thread()
def streamed(setup: Setup) -> Table:
    """Time each chunk of a live stream, one hop long."""
    clip = setup.clip(20)
    chunks = [tuple(chunk) for chunk in clip.split(HOP, dim=-1)]

    def feeder(model: WindFuse) -> Callable[[int], object]:
        stream = model.to(setup.device).stream()
        return lambda index: stream.process(*chunks[index])

    def measure(steps: dict[str, Callable[[int], object]], count: int) -> Table:
        times: dict[str, list[float]] = {name: [] for name in steps}
        # In turns of a second, so that a change in the machine's load meets all alike.
        for first in range(0, count, 64):
            for name, step in steps.items():
                for index in range(first, min(first + 64, count)):
                    times[name].append(1000 * setup.seconds(partial(step, index), 1))
        kept = {name: each[count // 10 :] for name, each in times.items()}
        return [
            [name, *(f"{x:.2f}" for x in (*np.percentile(each, [50, 99]), np.mean(each)))]
            for name, each in kept.items()
        ]

    steps = {"learned": feeder(WindFuse.from_pretrained())}
    steps |= {name: feeder(model) for name, model in _tuned_models().items()}
    if gtcrn := installed_peers(1).get("GTCRN"):
        frames = gtcrn.cut(clip[0].cpu().numpy())
        steps["GTCRN"] = lambda index: gtcrn.step(frames[index])
    table = [["ms per 16 ms frame", "median", "99th percentile", "mean"]]
    table += measure(steps, len(chunks) - 2)
    large = {name: feeder(WindFuse.from_pretrained(method=name)) for name in _CODING_METHODS}
    table += measure(large, len(chunks) // 6)
    return table


def _time_method(setup: Setup, method: str, seconds: int, batch: int, atoms: int) -> float:
    model = resized_model(method, atoms) if method == "fusion" else WindFuse.from_pretrained()
    clip = setup.clip(seconds)[:, None].expand(-1, batch, -1)
    return setup.seconds(partial(model.to(setup.device), *clip), 2)


def scaling(setup: Setup) -> Table:
    """Measure time and peak memory as the length, the batch and the dictionaries grow."""
    cases = {"4 s": (4, 1, 1000), "10 x length": (40, 1, 1000), "10 x batch": (4, 10, 1000)}
    table = [["method", "case", "seconds", "times the first", "peak MB"]]
    for method, more in (("learned", {}), ("fusion", {"10 x atoms": (4, 1, 10_000)})):
        first = None
        for case, sizes in list((cases | more).items())[: 1 if setup.quick else None]:
            seconds, peak = setup.isolated(_time_method, method, *sizes)
            first = first or seconds
            table.append([method, case, f"{seconds:.3f}", f"{seconds / first:.1f}", f"{peak:.0f}"])
    return table
