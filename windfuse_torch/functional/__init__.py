"""Stateless tensor functions: no files, no configuration, no printing."""

from windfuse_torch.functional.dictionary_learning import learn_dictionary
from windfuse_torch.functional.solvers.coding import sparse_code
from windfuse_torch.functional.solvers.thresholding import group_threshold, soft_threshold
from windfuse_torch.functional.spectral import istft, stft

__all__ = ["group_threshold", "istft", "learn_dictionary", "soft_threshold", "sparse_code", "stft"]
