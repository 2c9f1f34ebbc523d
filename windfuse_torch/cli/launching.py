"""Running a job under Hydra, with every setting checked before any work starts."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from windfuse_torch.cli.configs import CONF, Kinds, explain, literal, read
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError

_PATH_KEYS = {"data", "noise", "model", "output", "leak", "speech", "wind", "pairs", "validation"}
_PATH_KEYS |= {"init", "teacher", "download_to", "hydra.run.dir", "hydra.sweep.dir"}
_PATH_KEYS |= {"background", "talker", "transcripts", "asr", "rooms", "responses"}
Run = Callable[[Any, Path, dict[str, Any]], None]  # Settings, folder, and the config to store.
_LOCAL_LAUNCHERS = ("BasicLauncher", "JoblibLauncher", "LocalLauncher")


def launch(
    name: str, kind: type, run: Run, arguments: Sequence[str], named: Kinds | None = None
) -> Path | None:
    """Run jobs from conf/`name`.yaml, which must fit the dataclass `kind`; return their folder.

    A config whose own `name` is in `named` must fit that dataclass instead.
    """
    kinds = {None: kind, **(named or {})}
    if sys.version_info >= (3, 14):
        raise WindFuseError("Hydra 1.3 does not run on Python 3.14 or later; use 3.11 to 3.13")
    # An override, so that a user's own config files are checked too.
    callback = f"+hydra.callbacks.checks._target_={__name__}.Checks"
    argv = [f"windfuse {name.replace('_', '-')}", callback, *_for_hydra(arguments)]
    with (
        patch.object(sys, "argv", argv),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # Errors are raised, not printed.
        patch.multiple(Checks, kinds=kinds, folder=None),
    ):
        try:
            hydra.main(str(CONF), name, "1.3")(lambda config: _job(run, kinds, config))()
        except Exception as error:
            if Checks.folder or isinstance(error, OSError):
                raise  # The settings are not the cause.
            raise WindFuseError(explain(error, kinds.values())) from error
        return Checks.folder


def _job(run: Run, kinds: Kinds, config: DictConfig) -> None:
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        multiprocessing.set_start_method(None, force=True)  # joblib's would crash a DataLoader.
    current = HydraConfig.get()
    settings, record = read(config, kinds, _place(current).dir)
    try:
        with chdir(current.runtime.cwd):  # So that relative paths outlast hydra.job.chdir.
            run(settings, Path(current.runtime.output_dir), record)
    except WindFuseError as error:  # Hydra would add lines of its own, but lets an exit through.
        raise SystemExit(f"windfuse: {error}") from None


class Checks(Callback):
    """Refuses a bad setting of any job before the first one starts."""

    kinds: Kinds = {}
    folder: Path | None = None

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        try:
            HydraConfig.instance().set_config(config)
            folder = os.path.expanduser(str(_place(config.hydra).dir))
            if "${" in os.path.abspath(folder):
                raise WindFuseError(f"{folder}: Hydra cannot write to a path that has '${{' in it")
            with read_write(config.hydra):  # Every job gets this folder, whatever it sweeps.
                _place(config.hydra).dir = folder
                config.hydra.overrides.hydra.append(f"hydra.sweep.dir={_quoted(folder)}")
            sweeping = config.hydra.mode == RunMode.MULTIRUN
            local = not sweeping or config.hydra.launcher._target_.endswith(_LOCAL_LAUNCHERS)
            for each in _each_value_once(config) if sweeping else [config]:
                settings = read(each, self.kinds, folder)[0]
                resolve_device(settings.device, must_exist=local)
                settings.check()
            Checks.folder = Path(folder)
        except Exception as error:  # Hydra would only warn of it, but lets an exit through.
            raise SystemExit(f"windfuse: {explain(error, self.kinds.values())}") from None

    on_multirun_start = on_run_start


def _place(current: Any) -> Any:
    """Return the node whose `dir` is the folder of the whole run or sweep."""
    return current.sweep if current.mode == RunMode.MULTIRUN else current.run


def _each_value_once(config: DictConfig) -> Iterator[DictConfig]:
    """Compose enough jobs to hold every swept value, without the whole product."""
    loader, table = GlobalHydra.instance().config_loader(), {}
    preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    words = [*preset, *cast(list[str], OmegaConf.to_container(config.hydra.overrides.task))]
    for each in OverridesParser.create(loader).parse_overrides(words):
        key, swept = each.get_key_element(), each.is_sweep_override()
        if swept and key == "output":
            raise WindFuseError("output must be one folder; quote a name that has a comma")
        values = each.sweep_string_iterator() if swept else []
        table[key] = [f"{key}={value}" for value in values] or [str(each.input_line)]
    for index in range(max(map(len, table.values()), default=1)):
        yield loader.load_sweep_config(config, [row[index % len(row)] for row in table.values()])


def _for_hydra(arguments: Sequence[str]) -> list[str]:
    """Put the overrides first, since Hydra wants them together, and spell paths as it needs."""
    overrides, flags = [], []
    for before, word in zip(["", *arguments], arguments, strict=False):
        key, equals, value = word.partition("=")
        if {before, key} & {"-cp", "--config-path"} and word not in ("-cp", "--config-path"):
            # Hydra would look for it beside this file.
            flags.append(f"{key}={Path(value).resolve()}" if equals else os.path.abspath(word))
        elif word.startswith("-") or not (equals or word.startswith("~")):
            flags.append(word)
        elif key.lstrip("+") in _PATH_KEYS and equals:
            overrides.append(f"{key}={_spelt(value)}")
        else:
            overrides.append(word)
    return overrides + flags


def _spelt(value: str) -> str:
    """Quote a path, or each of several, since Hydra's grammar rejects many ordinary names."""
    if value in ("", "null"):
        return value
    if os.path.exists(os.path.expanduser(value)):
        return _quoted(literal(value))
    listed = value[0] + value[-1] == "[]"
    parts = (value[1:-1] if listed else value).split(",")
    if listed or len(parts) > 1:
        if not all(each == "null" or os.path.exists(os.path.expanduser(each)) for each in parts):
            return value
        return ("[{}]" if listed else "{}").format(",".join(map(_spelt, parts)))
    # A glob or a new folder, in which `${snr}` still stands for that setting.
    return value if value[0] in "'\"" else _quoted(literal(value, r"\$\{(?![A-Za-z_.].*\})"))


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
