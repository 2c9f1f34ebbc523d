"""Running a job under Hydra, with every setting checked before any work starts."""

import difflib
import math
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import read_text
from windfuse_torch.functional.coding import check_count

Config = dict[str, Any]
_PACKAGE = Path(__file__).parents[1]
# A wheel carries the top-level conf/ inside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FOLDER_FLAGS = {"--config-path": "-cp", "--config-dir": "-cd"}
_PATH_KEYS = {"data", "noise", "model", "output", "leak", "speech", "wind", "pairs", "validation"}
_PATH_KEYS |= {"init", "download_to"}


def plain(config: DictConfig) -> Config:
    return {str(k): v for k, v in dict(OmegaConf.to_container(config, resolve=True)).items()}  # type: ignore[arg-type]


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def without_traceback() -> Iterator[None]:
    """Hydra prints a traceback for any exception in a job, but lets an exit through."""
    try:
        yield
    except WindFuseError as error:
        raise SystemExit(f"windfuse: {error}") from None


def check_number(config: Mapping[str, Any], key: str, low: float, high: float = math.inf) -> None:
    value = config[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise WindFuseError(f"{key} must be a number from {low} to {high}, got {value!r}")


def check_whole(config: Mapping[str, Any], key: str, low: int = 0) -> None:
    check_count(key, config[key], low)


def launch(
    name: str,
    arguments: Sequence[str],
    job: Callable[[DictConfig], None],
    check: Callable[[Config], None],
) -> Path | None:
    """Run `job` for each point that `arguments` span in conf/`name`.yaml; return their folder."""
    with ExitStack() as stack:
        flags, overrides = _split(arguments)
        flags.setdefault("--config-path", str(CONF))
        for flag in _FOLDER_FLAGS.keys() & flags.keys():
            flags[flag] = str(_as_utf8(Path(flags[flag]).resolve(), stack))
        flags.setdefault("--config-name", name)
        output = None
        if flags.keys() <= {"--multirun", "--config-name", *_FOLDER_FLAGS}:
            output = _check_all(flags, overrides, check)
            # The default holds the time, which must not move between the check and the jobs.
            overrides = [each for each in overrides if not each.startswith("output=")]
            overrides.append(f"output={_quoted(str(output))}")
        options = [f"{flag}={value}" if value else flag for flag, value in flags.items()]
        stack.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [f"windfuse {name.replace('_', '-')}", *options, *overrides]
        hydra.main(version_base="1.3", config_path=None)(job)()
    return output


def _quoted(text: str) -> str:
    escaped = text.rstrip("\\").replace("'", "\\'")
    return f"'{escaped}'"


def _split(arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    aliases = {short: flag for flag, short in _FOLDER_FLAGS.items()}
    aliases |= {"-m": "--multirun", "-cn": "--config-name", "-c": "--cfg", "-p": "--package"}
    flags, overrides, words = {}, [], iter(arguments)
    for word in words:
        key, _, value = word.partition("=")
        if word.startswith("-"):
            key = aliases.get(key, key)
            takes_value = key in aliases.values() and key != "--multirun"
            flags[key] = value or (next(words, "") if takes_value else "")
        elif key in _PATH_KEYS and value != "null" and _is_one_path(value):
            overrides.append(f"{key}={_quoted(value)}")
        else:
            overrides.append(word)
    return flags, overrides


def _is_one_path(value: str) -> bool:
    """Hydra's grammar rejects many ordinary file names unless they are quoted."""
    return bool(value) and (Path(value).exists() or not (value[0] in "['\"" or "," in value))


def _header_first(text: str) -> str:
    """Hydra ignores `# @package` after any other line, even a comment."""
    lines = sorted(text.split("\n"), key=lambda line: not line.startswith("# @package"))
    return "\n".join(lines)


def _as_utf8(folder: Path, stack: ExitStack) -> Path:
    """Hydra reads plain UTF-8 only, so configs saved otherwise are given to it as copies."""
    if not folder.is_dir():
        raise WindFuseError(f"{folder}: no such config folder")
    texts = {path: _header_first(read_text(path)).encode() for path in folder.rglob("*.yaml")}
    if all(text == path.read_bytes().replace(b"\r\n", b"\n") for path, text in texts.items()):
        return folder
    # Beside the outputs, where a cluster's nodes can see it too.
    copy = Path(tempfile.mkdtemp(prefix=".conf-", dir=Path.cwd()))
    stack.callback(shutil.rmtree, copy)
    for path, text in texts.items():
        target = copy / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(text)
    return copy


def _check_all(
    flags: dict[str, str], overrides: list[str], check: Callable[[Config], None]
) -> Path:
    try:
        with hydra.initialize_config_dir(flags["--config-path"], version_base="1.3"):
            configs = list(_each_value_once(flags, overrides))
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise WindFuseError(_explain(error)) from error
    known = _known_keys()
    for config in configs:
        if "experiment" in config:
            raise WindFuseError("the experiment's file needs the line '# @package _global_'")
        for key in config.keys() - known:
            raise WindFuseError(_unknown_key(key, known))
        if config["output"] != configs[0]["output"] and any("output=" in o for o in overrides):
            raise WindFuseError("output must be one folder; quote a name that has a comma")
        check(config)
    return Path(configs[0]["output"]).expanduser()


def _each_value_once(flags: dict[str, str], overrides: list[str]) -> Iterator[Config]:
    """Compose enough configs to hold every swept value, without the whole product."""
    if "--config-dir" in flags:
        overrides = [*overrides, f"hydra.searchpath=[{_quoted('file://' + flags['--config-dir'])}]"]

    def choices(words: list[str]) -> dict[str, list[str]]:
        table = {}
        for each in OverridesParser.create().parse_overrides(words):
            key = each.get_key_element()
            if each.is_discrete_sweep():
                table[key] = [f"{key}={value}" for value in each.sweep_string_iterator()]
            else:
                table[key] = [str(each.input_line)]
        return table

    def compose(table: dict[str, list[str]], index: int, whole: bool = False) -> DictConfig:
        chosen = [values[index % len(values)] for values in table.values()]
        return hydra.compose(flags["--config-name"], chosen, return_hydra_config=whole)

    table = choices(overrides)
    settings = compose(table, 0, whole=True).hydra
    if "--multirun" in flags or settings.mode == RunMode.MULTIRUN:
        preset = settings.sweeper.get("params") or {}
        table = choices([f"{key}={value}" for key, value in preset.items()]) | table
    elif swept := [key for key, values in table.items() if len(values) > 1]:
        raise WindFuseError(f"{swept[0]} has several values; add -m to sweep over them")
    for index in range(max(map(len, table.values()), default=1)):
        yield plain(compose(table, index))


def _known_keys() -> set[str]:
    return {
        line.partition(":")[0]
        for path in CONF.rglob("*.yaml")
        for line in read_text(path).splitlines()
        if line[:1].isalpha()
    }


def _unknown_key(key: str, known: set[str]) -> str:
    close = difflib.get_close_matches(key, sorted(known - {key}), 1)
    return f"unknown setting '{key}'" + (f"; did you mean '{close[0]}'?" if close else "")


def _explain(error: Exception) -> str:
    message = str(error).split("Config search path")[0].split("See https")[0]
    if message.startswith("Could not override '") and "append" in message:
        return _unknown_key(message.split("'")[1], _known_keys() | {"dict"})
    return one_line(Exception(message))
