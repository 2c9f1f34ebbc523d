"""The processes that share one training under torchrun."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

from windfuse_torch.errors import WindFuseError, one_line

Value = TypeVar("Value")


class ProcessGroup(NamedTuple):
    """This process's place among `size` of them. By default it is alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "ProcessGroup":
        """Return the group that this process has joined."""
        if distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(), distributed.get_world_size())
        return cls()

    @property
    def is_main(self) -> bool:
        """Whether this is the one process that reads checkpoints, writes and logs."""
        return self.rank == 0

    def places(self, batch: int) -> range:
        """Return this process's part of a batch."""
        return range(self.rank * batch // self.size, (self.rank + 1) * batch // self.size)

    def all_reduce(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size > 1:
            flat = torch.cat([each.flatten() for each in tensors]).cpu()
            with _communicating():
                distributed.all_reduce(flat)
            totals = flat.to(tensors[0].device).split([each.numel() for each in tensors])
            for each, total in zip(tensors, totals, strict=True):
                each.copy_(total.view(each.shape))

    def broadcast(self, value: Value) -> Value:
        """Return the value that the main process passed."""
        box = [value]
        if self.size > 1:
            with _communicating():
                distributed.broadcast_object_list(box)
        return box[0]


@contextmanager
def joined() -> Iterator[ProcessGroup]:
    """Meet the other processes that torchrun started, if there are any."""
    launched = distributed.is_available() and distributed.is_torchelastic_launched()
    if not launched or os.environ.get("WORLD_SIZE") == "1" or distributed.is_initialized():
        yield ProcessGroup.current()
        return
    # The gradients are a few MB, so gloo serves GPUs too, on every system and mix of devices.
    with _communicating():
        distributed.init_process_group("gloo")
    try:
        yield ProcessGroup.current()
    finally:
        distributed.destroy_process_group()


@contextmanager
def _communicating() -> Iterator[None]:
    """Turn a failed exchange with another process into one line."""
    try:
        yield
    except RuntimeError as error:
        raise WindFuseError(f"lost another process of this training: {one_line(error)}") from error
