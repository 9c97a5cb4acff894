"""Kernels for NVIDIA cards. Triton is imported only when a solve on one needs them.

In those that propagate, a thread carries one row of reals as a tuple of registers. The places of
the nonzeros are compiled in, and all else is read at run time.
"""

WIDEST_ROW = 36  # in reals: a wider one outgrows a thread's registers
MOST_STATES = 64  # D, of an LQ problem whose D × D matrices stay in a program's registers
