"""Keeping work arrays cheap to allocate. It changes the process, so the library leaves it alone."""

import numpy as np

_BLOCK_BYTES = 31 << 20  # Just under 32 MiB, up to which glibc raises its mmap threshold.


def reuse_freed_memory() -> None:
    """Allocate and free one large block, without touching it.

    glibc then keeps freed blocks up to that size, and does not hand them back to the system
    only to fault them in again at the next step. Other allocators are unaffected.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
