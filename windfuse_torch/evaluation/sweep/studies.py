"""A search's study in one of Optuna's databases, such as SQLite."""

import importlib.metadata
import uuid
from pathlib import Path

from windfuse_torch.errors import WindFuseError, import_extra, one_line
from windfuse_torch.files import read_text, write_text

_MARK_FILE = ".study"  # In the sweep's folder. Its study holds the same mark.
_MARK_KEY = "windfuse_sweep"
_FIRST_UNFIT = {"sqlalchemy": (2, 0), "alembic": (1, 14)}  # For Optuna 2, which Hydra needs.


def check_storage_libraries() -> None:
    """Refuse the versions with which Optuna would fail to open a database."""
    for name, limit in _FIRST_UNFIT.items():
        version = importlib.metadata.version(name)
        if tuple(map(int, version.split(".")[:2])) >= limit:
            raise WindFuseError(
                f'storing a search needs a {name} older than {version}: run pip install ".[optuna]"'
            )


def start_study(folder: Path, storage: str, name: str | None, direction: str) -> str:
    """Make an empty study for the sweep in `folder`, and return its name.

    A resumed search replays its trials from the folder, where their settings and files are
    checked. That fills the study again, so its earlier copy goes. No other study is touched.
    """
    optuna = import_extra("optuna", "optuna", "A search")
    errors = import_extra("sqlalchemy.exc", "optuna", "A search")
    if not (folder / _MARK_FILE).exists():
        write_text(folder / _MARK_FILE, uuid.uuid4().hex[:8])
    mark = read_text(folder / _MARK_FILE)
    name = name or f"{folder.resolve().name}-{mark}"
    try:
        studies = {each.study_name: each for each in optuna.get_all_study_summaries(storage)}
        if name in studies:
            if studies[name].user_attrs.get(_MARK_KEY) != mark:
                raise WindFuseError(
                    f"the study {name} belongs to another output; "
                    "resume that one, or choose another hydra.sweeper.study_name"
                )
            optuna.delete_study(name, storage)
        study = optuna.create_study(storage, study_name=name, direction=direction)
        study.set_user_attr(_MARK_KEY, mark)
    except errors.SQLAlchemyError as error:
        reason = one_line(getattr(error, "orig", None) or error)
        raise WindFuseError(f"hydra.sweeper.storage cannot be opened: {reason}") from error
    return name
