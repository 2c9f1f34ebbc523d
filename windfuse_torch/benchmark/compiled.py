"""The C library beside the peers, each on one thread and called a frame at a time."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from windfuse_torch.benchmark.peers import Peer, installed_peers
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.export.c_source import library_files
from windfuse_torch.native.library import CStream, load_library
from windfuse_torch.storage import load_network

_NATIVE = ["-march=native"]
_BUILDS = {
    "-march=native": (_NATIVE, False),
    "-march=native --int8": (_NATIVE, True),
    "portable": ([], False),
}


def _hops(channels: np.ndarray, hop: int) -> np.ndarray:
    """Cut (2, time) samples into (hops, 2, hop)."""
    whole = channels[:, : channels.shape[1] // hop * hop]
    return whole.reshape(2, -1, hop).swapaxes(0, 1).copy()


def _own(quick: bool) -> Iterator[tuple[str, Peer]]:
    """Yield each build of the library at each rate, with its name."""
    for model in ["small"] if quick else ["small", None]:
        for build, (flags, int8) in ({"-O0": (["-O0"], False)} if quick else _BUILDS).items():
            files = library_files(load_network(model), int8=int8)
            library = load_library(files, flags)
            for rate in (SAMPLE_RATE, 44_100, 48_000):
                cut = partial(_hops, hop=HOP * rate // SAMPLE_RATE)
                name = f"C, {model or 'default'}, {rate / 1000:g} kHz, {build}"
                yield name, Peer(rate, cut, CStream(library, rate).process)


def against_peers(setup: Setup) -> Table:
    """Ours is timed from samples to samples, and the peers on their bare frame calls."""
    try:
        own = dict(_own(setup.quick))
    except WindFuseError as error:
        return [["not measured"], [str(error)]]
    clip = setup.clip(10).cpu()
    peers = installed_peers(1)
    runs = {}
    for name, each in (peers | own).items():
        channels = resample(clip, SAMPLE_RATE, each.rate).numpy()
        runs[name] = partial(each.run, each.cut(channels if name in own else channels[0]))
    seconds = dict.fromkeys(runs, math.inf)
    # In turns, so that a change in the machine's load meets all alike.
    for _ in range(1 if setup.quick else 3):
        for name, run in runs.items():
            seconds[name] = min(seconds[name], setup.seconds(run, 1))
    fastest = min((seconds[name] for name in peers), default=None)
    duration = clip.shape[-1] / SAMPLE_RATE
    references = fastest, seconds.get("GTCRN")
    return [["one thread", "seconds per second", "times the fastest peer", "times GTCRN"]] + [
        [
            name,
            f"{each / duration:.4f}",
            *(f"{other / each:.1f}" if other else "not installed" for other in references),
        ]
        for name, each in seconds.items()
    ]
