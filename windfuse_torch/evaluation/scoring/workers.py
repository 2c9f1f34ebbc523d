"""The processes that compute PESQ and STOI while the next batch is enhanced."""

import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress

import torch
from threadpoolctl import threadpool_limits

from windfuse_torch.errors import WindFuseError

MOST_WORKERS = 60  # Windows can wait for no more.
# A forked worker is ready at once, and uses neither CUDA nor torch's threads. Elsewhere a worker
# imports torch first, which only many utterances repay.
_FORKS = sys.platform == "linux"
_UTTERANCES_PER_WORKER = 4 if _FORKS else 50


def default_workers(utterances: int) -> int:
    """Return a worker for each of torch's threads, which Slurm, joblib and OMP_NUM_THREADS set."""
    return min(torch.get_num_threads(), utterances // _UTTERANCES_PER_WORKER, MOST_WORKERS)


@contextmanager
def worker_pool(workers: int) -> Iterator[ProcessPoolExecutor | None]:
    """Yield a pool of that size, or None for none, and explain the death of a worker."""
    if not workers:
        yield None
        return
    for library in ("pesq", "pystoi"):
        with suppress(ImportError):  # Scoring says what is missing.
            importlib.import_module(library)  # Once, and not in each worker of each job.
    context = multiprocessing.get_context("fork" if _FORKS else "spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker)
    try:
        yield pool
    except BrokenProcessPool as error:
        raise WindFuseError(
            "a scoring worker died, perhaps for want of memory; try fewer workers"
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    gc.freeze()  # Collecting a tensor of the parent's would call CUDA.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threadpool_limits(1, "blas")  # Idle BLAS threads spin, on the other workers' cores.
    if hasattr(os, "nice"):  # The parent's threads wait for each other, so none may be held up.
        os.nice(19)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker would otherwise wait for ever once its sweep has been killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
