"""Handing freed memory back to the operating system.

glibc keeps freed arrays of up to 32 MiB in its heap. The solves of a large system leave hundreds of MiB there, in gaps
that the next arrays do not fit.
"""

from __future__ import annotations

import ctypes
import sys

from adaptsurr.ode.trajectory import Trajectory

_MANY_COEFFICIENTS = 1_000_000  # of a trajectory. With fewer, the gaps are small beside the memory of the imports


def make_room_beside(trajectory: Trajectory) -> None:
    """Give up the heap's free pages if the trajectory is large. Taking them back costs time, so use it at peaks."""
    if sys.platform != "linux" or trajectory.coefficients.numel() < _MANY_COEFFICIENTS:
        return
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries lack it
    if trim:
        trim(ctypes.c_size_t(0))  # keep no spare bytes. Its result says only whether any were freed
