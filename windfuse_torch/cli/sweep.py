"""`windfuse sweep`: the checks that span all jobs, the jobs, and then their report."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from windfuse_torch.cli.configs import yaml_values
from windfuse_torch.cli.launching import Plan, launch
from windfuse_torch.cli.unused import unused_keys
from windfuse_torch.data.corpus import searched_folders
from windfuse_torch.errors import WindFuseError, one_line, warn_of_ignored
from windfuse_torch.evaluation.intervals import is_minimised
from windfuse_torch.evaluation.report.baselines import baseline_conditions
from windfuse_torch.evaluation.report.building import build_report
from windfuse_torch.evaluation.results import SAVED_FOLDERS
from windfuse_torch.evaluation.scoring.choosing import has_mos
from windfuse_torch.evaluation.scoring.scorer import NOISY_SCORES
from windfuse_torch.evaluation.sweep.ignored import why_unused
from windfuse_torch.evaluation.sweep.job import resolved_config, stored_config, write_job
from windfuse_torch.evaluation.sweep.resuming import PLAN_FILE, claim_folder, locked
from windfuse_torch.evaluation.sweep.settings import (
    CONTACT_KEYS,
    REPORT_KEYS,
    SOURCES,
    SweepSettings,
)
from windfuse_torch.evaluation.sweep.studies import check_storage_libraries, start_study
from windfuse_torch.metrics.words import WHISPER


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse sweep`, and return its exit status."""
    with ExitStack() as locks:
        return _sweep(arguments, locks)


def _sweep(arguments: Sequence[str], locks: ExitStack) -> int:
    plans: list[Plan] = []

    def prepare(plan: Plan) -> None:
        _prepare(plan, locks)
        plans.append(plan)

    try:
        launch("sweep", SweepSettings, write_job, arguments, prepare)
    except ValueError as error:
        # Optuna has no best trial if all have failed. The report says why they did.
        if not (plans and "No trials are completed" in one_line(error)):
            raise
        build_report(plans[0].folder).show()
        raise WindFuseError(f"no job gave a value of {plans[0].jobs[0].objective}") from error
    if not plans:  # As for --help.
        return 0
    report = build_report(plans[0].folder, plans[0].jobs[0].baseline, plans[0].jobs[0].speaker)
    if not report.failures:
        shutil.rmtree(plans[0].folder / NOISY_SCORES, ignore_errors=True)
    return report.show()


def _prepare(plan: Plan, locks: ExitStack) -> None:
    first: SweepSettings = plan.jobs[0]
    for key in REPORT_KEYS:
        if any(getattr(job, key) != getattr(first, key) for job in plan.jobs):
            raise WindFuseError(f"{key} cannot be swept; it holds for the whole report")
    if first.baseline:
        configs = list(map(resolved_config, plan.jobs, plan.configs))
        baseline_conditions(first.baseline, configs)
    if plan.sweeper is not None:
        _configure_search(plan)
    for job in plan.jobs:
        if job.save:
            _check_saving(job, plan.folder)
    unused = _unused(plan)
    locks.enter_context(locked(plan.folder))
    mode = {"hydra.mode": plan.mode}  # A single run and a sweep put their jobs in other folders.
    resumed = claim_folder(plan.folder, [stored_config(config) | mode for config in plan.configs])
    if (sweeper := plan.sweeper) is not None and sweeper.storage:
        direction = getattr(sweeper.direction, "name", sweeper.direction)
        sweeper.study_name = start_study(
            plan.folder, sweeper.storage, sweeper.study_name, direction
        )
    if resumed:
        print(f"Resuming {plan.folder}")
    elif not plan.given & {"output", "hydra.run.dir", "hydra.sweep.dir"}:
        print(f"To resume this sweep after an interruption, add output={plan.folder}")
    if unused:
        warn_of_ignored(["; ".join(unused)])


def unused_settings(jobs: Sequence[SweepSettings]) -> list[str]:
    """Return a sentence on each key that differs from its default, and would give a flat line."""
    defaults = yaml_values("sweep")

    def changed(job: SweepSettings) -> list[str]:
        values = vars(job).items()
        return [key for key, value in values if value not in (None, defaults.get(key))]

    return unused_keys(jobs, changed, why_unused)


def _unused(plan: Plan) -> list[str]:
    """Add the keys that have no effect for want of a package."""
    first = plan.jobs[0]
    unused = unused_settings(plan.jobs)
    if "mos" in plan.given and any(job.mos for job in plan.jobs) and not has_mos():
        unused.append('mos has no effect without its package: run pip install ".[mos]"')
    if "asr" in plan.given and first.asr == "auto" and not first.recogniser(first.corpus("data")):
        unused.append(f"asr=auto starts no recogniser here; name one, such as {WHISPER}")
    return unused


def _configure_search(plan: Plan) -> None:
    """Point Optuna the right way, and seed it, so that a resumed search draws the same trials."""
    job = plan.jobs[0]
    sweeper = plan.sweeper
    assert sweeper is not None
    if job.objective is None:
        raise WindFuseError("a search needs an objective, such as objective=pesq_gain")
    if sweeper.storage:
        check_storage_libraries()
    if "hydra.sweeper.direction" not in plan.given:
        sweeper.direction = "minimize" if is_minimised(job.objective) else "maximize"
    if "seed" in sweeper.sampler and sweeper.sampler.seed is None:
        sweeper.sampler.seed = job.seed


def _check_saving(job: SweepSettings, output: Path) -> None:
    """Saved sounds must replace no file, and must not become the recordings of later jobs."""
    for key in (*SOURCES, *CONTACT_KEYS.values()):
        for folder in searched_folders(getattr(job, key)) if getattr(job, key) else []:
            if output.resolve().is_relative_to(folder.resolve()):
                raise WindFuseError(f"with save=true, output must lie outside {key}, {folder}")
    if not (output / PLAN_FILE).exists():
        for parent, name in product(("", "[0-9]*/"), SAVED_FOLDERS):
            for taken in output.glob(parent + name):
                raise WindFuseError(f"{taken}: exists already; choose another output")
