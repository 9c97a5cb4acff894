"""Warnings about results that are not what they seem."""

from torch_qpronto.model.warn import warn as warn


class ReplayWarning(UserWarning):
    """No grid within the size limit resolves some members."""


class FarFromTargetWarning(UserWarning):
    """The optimum is to do little or nothing."""


class GradientWarning(UserWarning):
    """Some members have no gradient through their pulse."""


class SlowBackendWarning(UserWarning):
    """The C++ kernels are missing."""
