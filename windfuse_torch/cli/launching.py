"""Running jobs under Hydra, with every setting checked before any work starts."""

import argparse
import itertools
import logging
import math
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.core.utils import env_override
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from windfuse_torch.cli.configs import CONF, Kinds, explain, read
from windfuse_torch.cli.overrides import for_hydra, quoted
from windfuse_torch.devices import resolve_device, share_gpus
from windfuse_torch.errors import WindFuseError, import_extra

# A job takes its settings, its folder and the config to store. A search optimises its result.
Run = Callable[[Any, Path, dict[str, Any]], float | None]
_PARALLEL_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")  # On this machine; Slurm shares its own.
_LOCAL_LAUNCHERS = ("BasicLauncher", *_PARALLEL_LAUNCHERS)
MOST_JOBS = 1000  # Of a grid. Hydra composes each one's config before the first starts.
# At Hydra's level, INFO, these log each glyph of a PDF and each request of a download.
_VERBOSE_LIBRARIES = ("fontTools", "httpx", "httpx2")


class Plan(NamedTuple):
    """The jobs that a command is about to run. For a search, they are samples of its space."""

    folder: Path
    jobs: list[Any]  # Each one's dataclass.
    configs: list[dict[str, Any]]  # The same, as plain values under the config's keys.
    given: set[str]  # The keys that the command line names, Hydra's own too.
    mode: str  # "RUN" or "MULTIRUN"
    sweeper: DictConfig | None  # Optuna's settings, which may still be changed; None for a grid.


@dataclass
class _Launch:
    """What `launch` shares with `Checks`, which Hydra constructs from a name alone."""

    kinds: Kinds
    prepare: Callable[[Plan], None]
    folder: Path | None = None  # Set once the checks have passed.


_current: ContextVar[_Launch] = ContextVar("launch")


def launch(
    name: str,
    kind: type,
    run: Run,
    arguments: Sequence[str],
    prepare: Callable[[Plan], None],
    named: Kinds | None = None,
) -> Path | None:
    """Run jobs from conf/`name`.yaml, and return their folder, or None if none was started.

    Before the first job, the dataclass's `check()` is called for every swept value.

    Args:
        kind: the dataclass that a config must fit
        prepare: called last before the first job; it may refuse the plan
        named: other dataclasses, for the configs whose own `name` is their key
    """
    kinds = {None: kind, **(named or {})}
    if "hydra/sweeper=optuna" in arguments:
        import_extra("hydra_plugins.hydra_optuna_sweeper", "optuna", "A search")
    if "hydra/launcher=slurm_gpu" in arguments:
        import_extra("hydra_plugins.hydra_submitit_launcher", "slurm", "Slurm")
    # An override, so that a user's own config files are checked too.
    callback = f"+hydra.callbacks.checks._target_={__name__}.Checks"
    argv = [f"windfuse {name.replace('_', '-')}", callback, *for_hydra(arguments)]
    state = _Launch(kinds, prepare)
    _quieten_libraries()
    with ExitStack() as stack:
        stack.callback(_current.reset, _current.set(state))
        stack.enter_context(_replaced(sys, "argv", argv))
        stack.enter_context(env_override({"HYDRA_FULL_ERROR": "1"}))  # Raise errors, not print.
        stack.enter_context(_replaced(warnings, "showwarning", _once_each(warnings.showwarning)))
        if hasattr(argparse.ArgumentParser, "_check_help"):
            # From Python 3.14, argparse rejects the lazy help text of Hydra 1.3's -sc flag.
            stack.enter_context(_replaced(argparse.ArgumentParser, "_check_help", lambda *_: None))
        try:
            hydra.main(str(CONF), name, "1.3")(lambda config: _job(run, kinds, config))()
        except Exception as error:
            if state.folder or isinstance(error, OSError):
                raise  # The settings are not the cause.
            raise WindFuseError(explain(error, kinds.values())) from error
    return state.folder


def _quieten_libraries() -> None:
    """Log only their warnings, unless the user has given them a level."""
    for logger in map(logging.getLogger, _VERBOSE_LIBRARIES):
        logger.setLevel(logger.level or logging.WARNING)


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _once_each(show: Callable[..., None]) -> Callable[..., None]:
    """Every check and every job would repeat a warning about the data that they share."""
    shown: set[str] = set()

    def show_if_new(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *details, **more)

    return show_if_new


def _job(run: Run, kinds: Kinds, config: DictConfig) -> float | None:
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        multiprocessing.set_start_method(None, force=True)  # joblib's would crash a DataLoader.
    _quieten_libraries()  # A launcher may run the job in a new process.
    current = HydraConfig.get()
    settings, record = read(config, kinds, _output_node(current).dir)
    try:
        with chdir(current.runtime.cwd):  # So that relative paths outlast hydra.job.chdir.
            if _runs_beside_others(current) and settings.device in ("auto", "cuda"):
                share_gpus(Path(current.sweep.dir, ".gpus").absolute())
            return run(settings, Path(current.runtime.output_dir), record)
    except WindFuseError as error:  # Hydra would add lines of its own, but lets an exit through.
        raise SystemExit(f"windfuse: {error}") from None


def _runs_beside_others(current: Any) -> bool:
    sweeping = current.mode == RunMode.MULTIRUN
    return sweeping and current.launcher._target_.endswith(_PARALLEL_LAUNCHERS)


class Checks(Callback):
    """The Hydra callback that refuses a bad setting of any job before the first one starts."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        state = _current.get()
        try:
            HydraConfig.instance().set_config(config)
            plan = _checked_plan(config, state.kinds)
            with read_write(config.hydra):
                state.prepare(plan)
            state.folder = plan.folder
        except Exception as error:  # Hydra would only warn of it, but lets an exit through.
            raise SystemExit(f"windfuse: {explain(error, state.kinds.values())}") from None

    on_multirun_start = on_run_start


def _output_node(current: Any) -> Any:
    """Return the node whose `dir` is the folder of the whole run or sweep."""
    return current.sweep if current.mode == RunMode.MULTIRUN else current.run


def _fix_folder(config: DictConfig) -> str:
    """Resolve the output folder once, so that every job gets it, whatever the job sweeps."""
    folder = os.path.expanduser(str(_output_node(config.hydra).dir))
    if "${" in os.path.abspath(folder):
        raise WindFuseError(f"{folder}: Hydra cannot write to a path that has '${{' in it")
    with read_write(config.hydra):
        _output_node(config.hydra).dir = folder
        config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted(folder)}")
    return folder


def _checked_plan(config: DictConfig, kinds: Kinds) -> Plan:
    typed = [*_command_line(config, "task"), *_command_line(config, "hydra")]
    given = {each.key_or_group for each in _parsed(typed)}
    folder = _fix_folder(config)
    sweeping = config.hydra.mode == RunMode.MULTIRUN
    searching = config.hydra.sweeper._target_.endswith("OptunaSweeper")
    if searching and not sweeping:
        raise WindFuseError("hydra/sweeper=optuna needs -m")
    local = not sweeping or config.hydra.launcher._target_.endswith(_LOCAL_LAUNCHERS)
    loader = GlobalHydra.instance().config_loader()

    @cache
    def compose(overrides: tuple[str, ...]) -> tuple[Any, dict[str, Any]]:
        job = loader.load_sweep_config(config, list(overrides)) if sweeping else config
        return read(job, kinds, folder)

    # A check loads models and lists files, so it gets each value once, not the whole product.
    axes = _axes(config, searching) if sweeping else []
    if not searching and math.prod(map(len, axes)) > MOST_JOBS:
        raise WindFuseError(
            f"a grid may have at most {MOST_JOBS} jobs, and this one has more; "
            "split it, or search it with hydra/sweeper=optuna"
        )
    longest = max(map(len, axes), default=1)
    samples = [tuple(axis[index % len(axis)] for axis in axes) for index in range(longest)]
    for settings, _ in map(compose, samples):
        resolve_device(settings.device, must_exist=local)
        settings.check()
    planned = [compose(each) for each in (samples if searching else itertools.product(*axes))]
    return Plan(
        Path(folder),
        jobs=[settings for settings, _ in planned],
        configs=[record for _, record in planned],
        given=given,
        mode="MULTIRUN" if sweeping else "RUN",
        sweeper=config.hydra.sweeper if searching else None,
    )


def _command_line(config: DictConfig, part: str) -> list[str]:
    """Return the overrides of the "task" or of "hydra" itself, as they were typed."""
    return cast(list[str], OmegaConf.to_container(config.hydra.overrides[part]))


def _parsed(words: list[str]) -> list[Override]:
    return OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(words)


def _axes(config: DictConfig, searching: bool) -> list[list[str]]:
    """Return, for each key, an override for each of its values, or for an interval's two ends."""
    preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    axes = {}
    for each in _parsed([*preset, *_command_line(config, "task")]):
        key = each.get_key_element()
        value = each.value()
        if not each.is_sweep_override():
            axes[key] = [str(each.input_line)]
        elif key == "output":
            raise WindFuseError("output must be one folder; quote a name that has a comma")
        elif not isinstance(value, IntervalSweep):
            choices = itertools.islice(each.sweep_string_iterator(), MOST_JOBS + 1)
            axes[key] = [f"{key}={choice}" for choice in choices]
        elif searching:
            axes[key] = [f"{key}={value.start}", f"{key}={value.end}"]
        else:
            raise WindFuseError(f"{key} is an interval, which needs hydra/sweeper=optuna")
    return list(axes.values())
