"""The trainings that Hydra runs. Each has a file in conf/, a dataclass and a function."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from windfuse_torch.cli.configs import Kinds
from windfuse_torch.cli.launching import launch
from windfuse_torch.training import combiner, process_group, roles
from windfuse_torch.training.dictionaries import joint, single
from windfuse_torch.training.dictionaries.settings import DictionarySettings
from windfuse_torch.training.network import job


def train(arguments: Sequence[str]) -> None:
    """Run `windfuse train`: one dictionary by Algorithm 1, or with `dict=joint` all at once."""
    named: Kinds = {"joint": joint.JointSettings}
    launch("train", DictionarySettings, _train_dictionaries, arguments, named)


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
        launch("train_network", job.NetworkSettings, job.train, arguments)


def train_combiner(arguments: Sequence[str]) -> None:
    """Run `windfuse train-combiner`."""
    launch("train_combiner", combiner.CombinerSettings, combiner.train, arguments)


def train_roles(arguments: Sequence[str]) -> None:
    """Run `windfuse train-roles`."""
    launch("train_roles", roles.RoleSettings, roles.train, arguments)
