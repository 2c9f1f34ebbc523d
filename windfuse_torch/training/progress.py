"""How every training shows its progress: a bar, lines in the log, and TensorBoard."""

import importlib.util
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from windfuse_torch.errors import WindFuseWarning, one_line

logger = logging.getLogger(__name__)


class Progress:
    """The display of one running training. `show_progress` makes one."""

    def __init__(self, bar: tqdm, writer: Any) -> None:
        self._bar = bar
        self._writer = writer

    def advance(self, step: int, values: Mapping[str, float]) -> None:
        """Count a finished step, and chart its losses."""
        self._bar.update()
        self._chart("train", step, values)

    def report(self, row: Mapping[str, float]) -> None:
        """Log a row of the training's table."""
        logger.info(", ".join(f"{key} {_formatted(value)}" for key, value in row.items()))

    def validated(self, step: int, scores: Mapping[str, float]) -> None:
        """Chart the scores on held-out data."""
        self._chart("validation", step, scores)

    def _chart(self, section: str, step: int, values: Mapping[str, float]) -> None:
        if self._writer is not None:
            for key, value in values.items():
                self._writer.add_scalar(f"{section}/{key}", value, step)


@contextmanager
def show_progress(folder: Path, name: str, done: int, steps: int) -> Iterator[Progress]:
    """Show a training of `steps` steps, of which an earlier run has `done` some.

    Where TensorBoard is installed, its events go to `folder`/`name`_tensorboard.
    """
    with ExitStack() as stack:
        stack.enter_context(logging_redirect_tqdm())
        writer = _event_writer(folder / f"{name}_tensorboard", done)
        if writer is not None:
            stack.enter_context(writer)
        bar = stack.enter_context(tqdm(desc=name, total=steps, initial=done, disable=None))
        yield Progress(bar, writer)


def _event_writer(folder: Path, done: int) -> Any:
    """Return a `SummaryWriter`, or None without a TensorBoard that works."""
    if importlib.util.find_spec("tensorboard") is None:
        return None
    try:
        from torch.utils.tensorboard import SummaryWriter

        # The steps that an interrupted run took after its last checkpoint are taken again.
        return SummaryWriter(str(folder), purge_step=done + 1)
    except Exception as error:  # A clash with protobuf or TensorFlow raises errors of many kinds.
        notice = f"training without TensorBoard, which does not work: {one_line(error)}"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)
        return None


def _formatted(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.5g}"
