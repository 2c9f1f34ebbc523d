"""The streaming step as an ONNX graph with explicit state."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from windfuse_torch.dsp.spectral import BINS, FRAME, HOP, SAMPLE_RATE
from windfuse_torch.errors import import_extra
from windfuse_torch.files import atomic_path
from windfuse_torch.learned.filter import LearnedFilter, wearer_input
from windfuse_torch.native.lowering import LOWERED
from windfuse_torch.native.tracing import flat_state, shaped_state
from windfuse_torch.storage import FORMAT_VERSION

if TYPE_CHECKING:
    from onnx import ModelProto

_OPSET = 18
_IR_VERSION = 8  # That of opset 18. Older runtimes refuse a newer one.


class _GrusAsProducts(TorchFunctionMode):
    """Runs each GRU as matrix products, which onnxruntime can quantise."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return (LOWERED["gru"] if func.__name__ == "gru" else func)(*args, **(kwargs or {}))


class _Step(nn.Module):
    """One frame, with the whole state as one vector that starts as zeros."""

    def __init__(self, network: LearnedFilter, wearer: float) -> None:
        super().__init__()
        self.filter = network
        self.wearer = wearer
        self.layout = network.initial_state(1)
        self.training = False

    def forward(self, spectra: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        before = shaped_state(state, self.layout)
        with _GrusAsProducts():
            speech, after = self.filter(spectra[None, None], before, self.wearer)
        return speech[0, 0], flat_state(after)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporter's and the quantiser's remarks on their own internals."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)


def _model(network: LearnedFilter, wearer: float) -> "ModelProto":
    """Return the ONNX graph of one step. The nodes of trained layers are named layer_*."""
    optimiser = import_extra("onnxscript.optimizer", "export", "ONNX export")
    step = _Step(network, wearer)
    program = torch.onnx.export(
        step,
        (torch.zeros(2, 2, BINS), flat_state(step.layout)),
        input_names=["spectra", "state"],
        output_names=["speech", "next_state"],
        opset_version=_OPSET,
        dynamo=True,
        verbose=False,
        optimize=False,  # It would take the tracker's small floors for zero, and remove them.
    )
    assert program is not None
    optimiser.inline(program.model)
    optimiser.fold_constants(program.model)
    optimiser.remove_unused_nodes(program.model)
    model = program.model_proto
    model.ir_version = _IR_VERSION
    graph = model.graph
    for node in graph.node:
        if any("filter.network" in each.value for each in node.metadata_props):
            node.name = f"layer_{node.name}"
    # These hold stack traces, with paths of the exporting computer.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
    graph.ClearField("value_info")
    facts = {"format_version": FORMAT_VERSION, "sample_rate": SAMPLE_RATE}
    facts |= {"frame": FRAME, "hop": HOP, "delay_frames": network.lookahead}
    for key, value in facts.items():
        model.metadata_props.add(key=key, value=str(value))
    return model


def quantise(model: "ModelProto", path: Path) -> None:
    """Quantise the layers alone: the tracker's products span too many orders of magnitude."""
    quantization = import_extra("onnxruntime.quantization", "export", "--int8")
    others = [node.name for node in model.graph.node if not node.name.startswith("layer")]
    quantization.quantize_dynamic(
        model,
        path,
        ["MatMul"],
        nodes_to_exclude=others,
        per_channel=True,
        reduce_range=True,  # Or else the products saturate on x86 without VNNI.
    )


def export_onnx(
    network: LearnedFilter,
    path: Path,
    overwrite: bool = False,
    keep: str = "voices",
    int8: bool = False,
) -> None:
    """Write one 16 ms step as an ONNX file, in which `keep` is fixed."""
    wearer = wearer_input(keep, network)
    with atomic_path(path, overwrite) as partial, _quietly():
        model = _model(network, wearer)
        model.metadata_props.add(key="keep", value=keep)
        if int8:
            quantise(model, partial)
        else:
            partial.write_bytes(model.SerializeToString())
