"""The kernels' sources in common/, cpu/ and cuda/, and the loader of the CPU's builds."""

from torch_qpronto.kernels.library import Arguments, absence, call, in_double, instruction_set

__all__ = ["Arguments", "absence", "call", "in_double", "instruction_set"]
