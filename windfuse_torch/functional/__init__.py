"""The public tensor functions. They are stateless: no files, no configuration, no printing."""

from windfuse_torch.dsp.spectral import istft, stft
from windfuse_torch.sparse.coding import sparse_code
from windfuse_torch.sparse.dictionary_learning import learn_dictionary
from windfuse_torch.sparse.thresholding import group_threshold, soft_threshold

__all__ = ["group_threshold", "istft", "learn_dictionary", "soft_threshold", "sparse_code", "stft"]
