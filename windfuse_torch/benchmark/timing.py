"""Clocks and memory gauges."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.simulation import simulate_contact

Table = list[list[str]]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Setup:
    """The conditions of a run. `quick` shrinks every problem, to check that the benchmark runs."""

    device: torch.device
    threads: int
    audio: Path | None = None
    speech: str | None = None
    quick: bool = False

    def clip(self, seconds: float = 4) -> Tensor:
        """Return noisy (2, time) audio on the device, looped to this length."""
        # Imported here, because the check of a device runs without the libraries for audio files.
        from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clip, load_clips
        from windfuse_torch.evaluation.mixtures.mixing import add_wind

        if self.audio:
            noisy = load_clip(self.audio, [0, 1], seconds)
        else:
            speech = load_clips(SAMPLE_SPEECH, [0])[0][0]
            noisy = add_wind(torch.stack([speech, simulate_contact(speech, 0, 25)]), None, -5, [0])
        samples = round(seconds * SAMPLE_RATE / (20 if self.quick else 1))
        return noisy.tile(-(-samples // noisy.shape[-1]))[:, :samples].to(self.device)

    def now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def seconds(self, work: Callable[[], object], repeats: int = 5) -> float:
        """Return the shortest of several runs."""
        times = []
        for _ in range(1 if self.quick else repeats):
            start = self.now()
            work()
            times.append(self.now() - start)
        return min(times)

    def medians(self, work: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
        """Run each in turn, so that a change in the machine's load meets all alike."""
        turns = [
            {name: self.seconds(each, 1) for name, each in work.items()}
            for _ in range(1 if self.quick else repeats)
        ]
        return {name: statistics.median(turn[name] for turn in turns) for name in work}

    def isolated(self, work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
        """Run `work(self, ...)` in a new process; also return its peak memory in MB."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(self._measured, work, *arguments).result()

    def _measured(self, work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
        torch.set_num_threads(self.threads)
        with torch.no_grad():
            result = work(self, *arguments)
        if self.device.type == "cuda":
            return result, torch.cuda.max_memory_allocated(self.device) / 1e6
        return result, peak_megabytes()


def peak_megabytes() -> float:
    """Return this process's peak resident memory, or NaN outside Linux."""
    status = Path("/proc/self/status")
    # getrusage would include the parent's peak.
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
