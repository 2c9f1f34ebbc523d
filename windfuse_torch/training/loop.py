"""The training loop of the network, the joint dictionaries, the combiner and the roles."""

import logging
import statistics
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from windfuse_torch.devices import is_out_of_memory
from windfuse_torch.migrations import layer_weights
from windfuse_torch.training.checkpoints import Checkpoint, Log, with_prefix
from windfuse_torch.training.optimisation import Optimisation, WeightAverage
from windfuse_torch.training.process_group import ProcessGroup
from windfuse_torch.training.progress import show_progress

logger = logging.getLogger(__name__)
Model = TypeVar("Model", bound=nn.Module)
Losses = dict[str, Tensor]  # Means over a batch's examples, by name. Their sum is minimised.


class Trainer(Generic[Model]):
    """Minimises a loss by gradient descent, with checkpoints, validation and a log.

    A batch that does not fit in memory is taken in parts. Under torchrun, each process takes its
    share of every batch, and all make the same update.

    Args:
        model: its parameters that take gradients are trained
        batches: maps a step to the batches from that step on. A batch is a `NamedTuple` of
            tensors, whose first axis counts this process's examples. A run resumes as if it had
            not stopped if each batch depends on its step alone
        loss: maps a batch, or a part of one, and the step to its `Losses`
        optimisation: the optimisers, and the number of steps
        average: keeps the running average of the weights, which is then the result
    """

    def __init__(
        self,
        model: Model,
        batches: Callable[[int], Iterator[Any]],
        loss: Callable[[Any, int], Losses],
        optimisation: Optimisation,
        average: WeightAverage[Model] | None = None,
    ) -> None:
        self.model = model
        self.batches = batches
        self.loss = loss
        self.optimisation = optimisation
        self.average = average
        self.group = ProcessGroup.current()
        self.step = 0
        self._weights = [weight for weight in model.parameters() if weight.requires_grad]
        self._part_size = optimisation.batch  # Examples in one pass; fewer once memory runs out.

    @property
    def result(self) -> Model:
        """The model to validate and to keep."""
        return self.model if self.average is None else self.average.model

    def fit(
        self,
        checkpoint: Checkpoint,
        checkpoint_every: int,
        validate: Callable[[Model], Mapping[str, float]] | None = None,
        validate_every: int | None = None,
    ) -> Log:
        """Take the steps that remain after `checkpoint`, and return the log of the whole run.

        The log has a row for each checkpoint, with the mean losses since the one before. It also
        has the scores from `validate`, every `validate_every` steps and after the last.
        """
        tensors, log = self.group.broadcast(checkpoint.load() if self.group.is_main else ({}, []))
        if tensors:
            self.restore(tensors)
        logger.info("Starting at step %d. %s", self.step, checkpoint.advice)
        if not self.group.is_main:
            for _ in self.steps():
                pass
            return log
        total = self.optimisation.steps
        recent = []
        with show_progress(checkpoint.folder, checkpoint.name, self.step, total) as progress:
            for losses in self.steps():
                progress.advance(self.step, losses)
                recent.append(losses)
                last = self.step == total
                scores: Mapping[str, float] = {}
                if validate and (last or self.step % (validate_every or total) == 0):
                    scores = validate(self.result)
                    progress.validated(self.step, scores)
                if last or scores or self.step % checkpoint_every == 0:
                    log.append({"step": self.step, **_means(recent), **scores})
                    checkpoint.save(self.tensors(), log)
                    progress.report(log[-1])
                    recent.clear()
        return log

    def steps(self) -> Iterator[dict[str, float]]:
        """Take the remaining steps, and yield the losses of each."""
        remaining = range(self.step, self.optimisation.steps)
        for _, batch in zip(remaining, self.batches(self.step), strict=False):
            yield self.update(batch)

    def update(self, batch: Any) -> dict[str, float]:
        """Take one step, and return the batch's losses."""
        losses = self._backward_within_memory(batch)
        gradients = []
        for weight in self._weights:
            if weight.grad is None:  # So that every process sends the same tensors.
                weight.grad = torch.zeros_like(weight)
            gradients.append(weight.grad)
        self.group.all_reduce([*losses.values(), *gradients])
        self.optimisation.apply(self._weights, self.step)
        self.step += 1
        if self.average is not None:
            self.average.update(self.model, self.step, self.optimisation.steps)
        return {name: value.item() for name, value in losses.items()}

    def _backward_within_memory(self, batch: Any) -> Losses:
        while True:
            try:
                return self._backward(batch)
            except (RuntimeError, MemoryError) as error:
                tried = min(self._part_size, len(batch[0]))
                if tried == 1 or not is_out_of_memory(error):
                    raise
            self._part_size = (tried + 1) // 2
            logger.warning("Out of memory: taking each batch in parts of %d", self._part_size)

    def _backward(self, batch: Any) -> Losses:
        """Compute this process's share of the losses, and leave its gradient in the weights."""
        self.model.zero_grad()
        totals: Losses = {}
        for start in range(0, len(batch[0]), self._part_size):
            part = batch._make(each[start : start + self._part_size] for each in batch)
            share = len(part[0]) / self.optimisation.batch
            losses = {name: share * mean for name, mean in self.loss(part, self.step).items()}
            torch.stack(list(losses.values())).sum().backward()
            totals = {name: totals.get(name, 0) + each.detach() for name, each in losses.items()}
        return totals

    def tensors(self) -> dict[str, Tensor]:
        """Return everything that a resumed run needs, as one flat table."""
        table = {"step": torch.tensor(self.step)} | self.model.state_dict(prefix="model.")
        if self.average is not None:
            table |= self.average.model.state_dict(prefix="average.")
        return table | self.optimisation.tensors()

    def restore(self, table: Mapping[str, Tensor]) -> None:
        """Go on from what `tensors` returned, in this or an earlier release."""
        self.step = int(table["step"])
        stored = layer_weights(with_prefix("model.", table))
        self.model.load_state_dict(stored)
        if self.average is not None:
            self.average.model.load_state_dict(with_prefix("average.", table))
        # A model that has gained weights since then fills them in, and its optimisers start anew.
        if all(
            name in stored and stored[name].shape == weight.shape
            for name, weight in self.model.named_parameters()
            if weight.requires_grad
        ):
            self.optimisation.restore(table)


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    """Return the mean of each key, over the rows that have it."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: statistics.fmean(row[key] for row in rows if key in row) for key in keys}
