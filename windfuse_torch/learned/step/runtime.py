"""The step of a live stream outside torch: compiled, or else in onnxruntime."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.learned.step.compiled import compiled_step
from windfuse_torch.learned.step.lowering import NotExportable
from windfuse_torch.learned.step.tracing import trace

Step = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


def runtime_step(network: LearnedFilter, wearer: float) -> Step | None:
    """Return a function from spectra and state to speech and next state, with today's weights.

    It is None with neither a compiler nor onnxruntime, or if the network cannot be exported.
    """
    try:
        graph = trace(network)
        if step := compiled_step(graph, wearer):
            return step
        import onnxruntime  # noqa: F401

        from windfuse_torch.learned.step.onnx_graph import to_onnx

        return _loaded(to_onnx(graph, {"wearer": wearer}).SerializeToString())
    except (ImportError, NotExportable):
        return None


@lru_cache(maxsize=2)
def _loaded(model: bytes) -> Step:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    return lambda spectra, state: session.run(None, {"spectra": spectra, "state": state})
