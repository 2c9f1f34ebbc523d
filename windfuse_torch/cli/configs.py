"""From config files, however they were saved, to the dataclasses that the jobs take."""

import dataclasses
import difflib
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import read_text

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the top-level conf/ inside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SWAP = {"lambda": "lam", "lam": "lambda"}  # A field cannot have the name of a Python keyword.
Kinds = Mapping[str | None, type]  # Dataclasses by the `name` in a config; None is the usual one.


class FileConfigSource(file_config_source.FileConfigSource):
    """Stands in for Hydra's, which reads plain UTF-8 only. The registry demands the same name."""

    def load_config(self, config_path: str) -> ConfigResult:
        text = read_text(Path(self.path, self._normalize_file_name(config_path)))
        # Hydra ignores `# @package` after any other line, even a comment.
        lines = sorted(text.split("\n"), key=lambda line: not line.startswith("# @package"))
        config = OmegaConf.load(io.StringIO(text))
        header = self._get_header_dict("\n".join(lines))
        return ConfigResult(self.provider, self.full_path(), config, header)


SourcesRegistry.instance().types["file"] = FileConfigSource


def read(config: DictConfig, kinds: Kinds, output: str) -> tuple[Any, dict[str, Any]]:
    """Return the config as its dataclass, with types checked, and as plain values."""
    if "experiment" in config:
        raise WindFuseError("the experiment's file needs the line '# @package _global_'")
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    record = cast(dict[str, Any], OmegaConf.to_container(own, resolve=True)) | {"output": output}
    kind = kinds.get(str(record.get("name")), kinds[None])
    schema = OmegaConf.structured(kind)
    for field in dataclasses.fields(kind):
        if dataclasses.is_dataclass(field.type):  # OmegaConf would not fill in a frozen one.
            schema[field.name] = OmegaConf.structured(field.type)
            OmegaConf.set_readonly(schema[field.name], False)
    fields = {_SWAP.get(key, key): literal(value) for key, value in record.items()}
    return OmegaConf.to_object(OmegaConf.merge(schema, fields)), record


def yaml_values(name: str) -> dict[Any, Any]:
    """Return the values in our own conf/`name`.yaml, as they are written."""
    return cast(dict[Any, Any], OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml")))


def literal(value: Any, opening: str = r"\$\{") -> Any:
    """Escape each `${`, or those that fit `opening`, so that OmegaConf takes it as text."""
    if isinstance(value, dict):
        return {key: literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [literal(each) for each in value]
    return re.sub(rf"(\\*)({opening})", r"\1\1\\\2", value) if isinstance(value, str) else value


def explain(error: Exception, kinds: Iterable[type]) -> str:
    """Say in one line what Hydra or OmegaConf says in several."""
    message = re.split(r"Config search path|See https|\n +full_key", str(error))[0]
    key = getattr(error, "full_key", None)
    key = key and _SWAP.get(key, key)
    if found := re.match("Ambiguous value for argument '(.*?)=", message):
        return f"{found[1]} has several values; add -m to sweep over them"
    if found := re.match("Could not override '(.*?)'.*append", message, re.DOTALL):
        key = found[1]
    elif not isinstance(error, ConfigKeyError):
        return one_line(Exception(f"{key}: {message}" if key else message))
    known = {_SWAP.get(each.name, each.name) for kind in kinds for each in dataclasses.fields(kind)}
    close = difflib.get_close_matches(str(key), sorted(known - {key}), 1)
    return f"unknown setting '{key}'" + (f"; did you mean '{close[0]}'?" if close else "")
