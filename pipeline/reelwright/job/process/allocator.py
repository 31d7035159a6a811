"""Keeps freed frame buffers in the process while frames are coming."""

import ctypes
import platform
from functools import cache

# glibc's numbers for these options, and their values in bytes.
TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD = -1, -2, -3
OPTIONS = {TRIM_THRESHOLD: 256 * 2**20, TOP_PAD: 32 * 2**20, MMAP_THRESHOLD: 32 * 2**20}
TUNABLES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=1000:glibc.malloc.mxfast=0"}
"""For a worker's environment, which glibc reads only as a process starts.

Huge pages save a tenth in a virtual machine. The rest keeps the small blocks of each torch call at hand.
"""


@cache
def keep_freed_memory() -> None:
    """glibc would give each frame's buffers back to the system, and pay to have them cleared for the next frame."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
