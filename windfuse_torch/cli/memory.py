"""Keeping work arrays cheap to allocate."""

from functools import cache

import numpy as np


@cache
def reuse_freed_memory() -> None:
    """Allocate and free one large block, without touching it.

    glibc then keeps freed blocks up to that size, and does not hand them back to the system
    only to fault them in again at the next step. Other allocators are unaffected.
    """
    np.empty(31 << 20, np.uint8)
