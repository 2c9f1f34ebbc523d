"""The streaming step as an ONNX graph with explicit state."""

import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from windfuse_torch.errors import import_extra
from windfuse_torch.files import atomic_path
from windfuse_torch.functional.spectral import BINS, FRAME, HOP, SAMPLE_RATE
from windfuse_torch.learned.filter import LearnedFilter, wearer_input
from windfuse_torch.storage import FORMAT_VERSION


class FlatStep(nn.Module):
    """One frame, with the whole state as one vector that starts as zeros."""

    def __init__(self, network: LearnedFilter, wearer: float = 0.0) -> None:
        super().__init__()
        self.network, self.wearer = network, wearer
        self.layout = network.initial_state(1)
        self.sizes = [part.numel() for part in self.layout.tensors()]

    def forward(self, spectra: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Map (channel, re/im, 257) to the (re/im, 257) speech of the frame before."""
        before = self.layout.refilled(state.split(self.sizes))
        speech, after = self.network(spectra[None, None], before, self.wearer)
        return speech[0, 0], torch.cat([part.flatten() for part in after.tensors()])


def export_onnx(
    network: LearnedFilter, path: Path, overwrite: bool = False, keep: str = "voices"
) -> None:
    for module in ("onnx", "onnxscript"):
        import_extra(module, "export", "ONNX export")
    step = FlatStep(network, wearer_input(keep, network)).requires_grad_(False).eval()
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    with atomic_path(path, overwrite) as partial, warnings.catch_warnings():
        # The exporter's remarks are about torch's internals.
        warnings.simplefilter("ignore")
        logger.setLevel(logging.ERROR)
        try:
            program = torch.onnx.export(
                step,
                (torch.zeros(2, 2, BINS), torch.zeros(sum(step.sizes))),
                input_names=["spectra", "state"],
                output_names=["speech", "next_state"],
                opset_version=18,
                dynamo=True,
                verbose=False,
                # The optimiser takes the tracker's small floors for zero, and removes them.
                optimize=False,
            )
        finally:
            logger.setLevel(level)
        assert program is not None
        optimiser = import_extra("onnxscript.optimizer", "export", "ONNX export")
        optimiser.inline(program.model)
        optimiser.fold_constants(program.model)
        optimiser.remove_unused_nodes(program.model)
        for node in program.model.graph:
            node.metadata_props.clear()  # Stack traces, with paths of the exporting computer.
        facts = {"format_version": FORMAT_VERSION, "sample_rate": SAMPLE_RATE}
        facts |= {"frame": FRAME, "hop": HOP, "delay_frames": network.lookahead}
        program.model.metadata_props.update({key: str(value) for key, value in facts.items()})
        program.save(partial, external_data=False)
