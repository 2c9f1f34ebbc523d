"""The trainings that Hydra runs. Each has a file in conf/, a dataclass and a function."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from windfuse_torch.cli.configs import Kinds
from windfuse_torch.cli.launching import Plan, launch
from windfuse_torch.cli.unused import unused_keys
from windfuse_torch.errors import WindFuseError, warn_of_ignored
from windfuse_torch.training import combiner, process_group, roles
from windfuse_torch.training.dictionaries import joint, single
from windfuse_torch.training.dictionaries.settings import DictionarySettings, warn_of_shared_data
from windfuse_torch.training.network import job
from windfuse_torch.training.settings import TrainingSettings


def train(arguments: Sequence[str]) -> None:
    """Run `windfuse train`: one dictionary by Algorithm 1, or with `dict=joint` all at once."""
    named: Kinds = {"joint": joint.JointSettings}
    launch("train", DictionarySettings, _train_dictionaries, arguments, _prepare, named)


def _train_dictionaries(settings: Any, folder: Path, config: dict[str, Any]) -> None:
    kind = joint if isinstance(settings, joint.JointSettings) else single
    kind.train(settings, folder, config)


def train_network(arguments: Sequence[str]) -> None:
    """Run `windfuse train-network`, alone or as one process of torchrun."""
    with process_group.joined() as place, ExitStack() as stack:
        if not place.is_main:  # Hydra writes a folder and a log for every process.
            scratch = stack.enter_context(TemporaryDirectory())
            folders = f"hydra.run.dir={scratch}", f"hydra.sweep.dir={scratch}"
            arguments = [*arguments, *folders, "hydra/job_logging=disabled"]
        launch("train_network", job.NetworkSettings, job.train, arguments, _prepare)


def train_combiner(arguments: Sequence[str]) -> None:
    """Run `windfuse train-combiner`."""
    launch("train_combiner", combiner.CombinerSettings, combiner.train, arguments, _prepare)


def train_roles(arguments: Sequence[str]) -> None:
    """Run `windfuse train-roles`."""
    launch("train_roles", roles.RoleSettings, roles.train, arguments, _prepare)


def _prepare(plan: Plan) -> None:
    """Refuse a search, and warn of the keys on the command line that have no effect."""
    if plan.sweeper is not None:
        raise WindFuseError("only windfuse sweep has an objective for Optuna to search")

    def chosen(settings: TrainingSettings) -> list[str]:
        """Null and an empty list ask for nothing."""
        return [key for key in sorted(plan.given) if getattr(settings, key, True) not in (None, [])]

    warn_of_ignored(unused_keys(plan.jobs, chosen, TrainingSettings.why_unused))
    warn_of_shared_data([each for each in plan.jobs if isinstance(each, DictionarySettings)])
