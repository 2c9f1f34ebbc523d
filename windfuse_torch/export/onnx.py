"""The streaming step as an ONNX graph with explicit state."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from windfuse_torch.errors import import_extra
from windfuse_torch.files import atomic_path
from windfuse_torch.functional.spectral import FRAME, HOP, SAMPLE_RATE
from windfuse_torch.learned.filter import LearnedFilter, wearer_input
from windfuse_torch.learned.step import trace_network
from windfuse_torch.storage import FORMAT_VERSION

if TYPE_CHECKING:
    from onnx import ModelProto


def _model(network: LearnedFilter, wearer: float) -> "ModelProto":
    from windfuse_torch.export.onnx_graph import to_onnx

    model = to_onnx(trace_network(network), {"wearer": wearer})
    facts = {"format_version": FORMAT_VERSION, "sample_rate": SAMPLE_RATE}
    facts |= {"frame": FRAME, "hop": HOP, "delay_frames": network.lookahead}
    for key, value in facts.items():
        model.metadata_props.add(key=key, value=str(value))
    return model


def export_onnx(
    network: LearnedFilter,
    path: Path,
    overwrite: bool = False,
    keep: str = "voices",
    int8: bool = False,
) -> None:
    import_extra("onnx", "export", "ONNX export")
    wearer = wearer_input(keep, network)
    with atomic_path(path, overwrite) as partial:
        model = _model(network, wearer)
        if int8:
            _write_quantised(model, partial)
        else:
            partial.write_bytes(model.SerializeToString())


def _write_quantised(model: "ModelProto", path: Path) -> None:
    """Quantise the layers alone: the tracker's products span too many orders of magnitude."""
    from windfuse_torch.export.onnx_graph import LAYER_PREFIX

    quantization = import_extra("onnxruntime.quantization", "export", "--int8")
    layers = [node.name for node in model.graph.node if node.name.startswith(LAYER_PREFIX)]
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)  # It advises a preparation that this graph does not need.
    try:
        quantization.quantize_dynamic(model, path, nodes_to_quantize=layers, per_channel=True)
    finally:
        logging.disable(disabled)
