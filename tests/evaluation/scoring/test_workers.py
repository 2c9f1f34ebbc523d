"""Scoring in other processes."""

import multiprocessing
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from support import write
from sweeping import job, pair, table, write_pairs
from windfuse_torch.evaluation.scoring import workers
from windfuse_torch.evaluation.sweep import job as sweep
from windfuse_torch.metrics import scores as metrics

pytestmark = pytest.mark.slow
SWEEP = "sweep", "method=mvdr", "data=pairs", "mos=false", "batch=1"
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="a spawned worker sees no patch")


def scores(folder):
    return [row | {"run_seconds": None} for row in job(folder)["rows"]]


@pytest.mark.parametrize("forks", [pytest.param(True, marks=needs_fork), False])
def test_workers_change_no_result(forks, cli, monkeypatch):
    monkeypatch.setattr(workers, "_FORKS", forks)
    write_pairs("abc")
    write(Path("pairs/short.wav"), pair(0)[:, :2000])
    for count in (0, 2):
        assert cli(*SWEEP, f"workers={count}", f"output=run{count}").status == 0
    assert scores("run2") == scores("run0")
    assert [list(row) for row in scores("run2")] == [list(row) for row in scores("run0")]
    assert not multiprocessing.active_children()


@needs_fork
def test_a_dying_worker_is_named_and_the_job_goes_on_from_its_rows(cli, monkeypatch):
    write_pairs("abcd")
    cli(*SWEEP, "workers=0", "output=whole")
    by_pieces, calls, parent = metrics.by_pieces, [], os.getpid()

    def crash_on_the_third_clip(*arguments):
        calls.append(1)  # PESQ and STOI, before and after.
        if len(calls) > 8 and os.getpid() != parent:
            os._exit(1)
        return by_pieces(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(metrics, "by_pieces", crash_on_the_third_clip)
        result = cli(*SWEEP, "workers=1", "output=run")
    result.assert_refused("a scoring worker died", "2 finished rows are kept")
    assert scores("run") == scores("whole")[:2]

    evaluate, firsts = sweep.evaluate, []
    monkeypatch.setattr(sweep, "evaluate", lambda *each: firsts.append(each[1]) or evaluate(*each))
    assert cli(*SWEEP, "workers=2", "output=run").status == 0
    assert (firsts, scores("run")) == ([2], scores("whole"))
    with np.load("run/examples.npz") as ours, np.load("whole/examples.npz") as whole:
        np.testing.assert_equal(dict(ours), dict(whole))


def test_the_device_is_recorded(cli):
    write_pairs("a")
    out = cli(*SWEEP, "device=cpu", "output=run").out
    assert table()[0]["device_name"].startswith("CPU (")
    assert f"Device: {table()[0]['device_name']}." in out
