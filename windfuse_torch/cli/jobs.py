"""The commands that Hydra runs. Each has a file in conf/, a dataclass and a function."""

from collections.abc import Sequence

from windfuse_torch.cli.launching import launch
from windfuse_torch.evaluation.report import build_report
from windfuse_torch.evaluation.sweep import SweepSettings, write_job
from windfuse_torch.training import dictionary, frames, network


def sweep(arguments: Sequence[str]) -> int:
    folder = launch("sweep", SweepSettings, write_job, arguments)
    return 0 if folder is None else build_report(folder).show()


def train(arguments: Sequence[str]) -> None:
    launch("train", frames.DictionarySettings, dictionary.train, arguments)


def train_network(arguments: Sequence[str]) -> None:
    launch("train_network", network.NetworkSettings, network.train, arguments)
