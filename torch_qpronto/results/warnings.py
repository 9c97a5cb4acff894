"""Warnings about results that are not what they seem."""

from torch_qpronto.linalg.trust import SlowBackendWarning as SlowBackendWarning
from torch_qpronto.model.warn import warn as warn


class ReplayWarning(UserWarning):
    """Some members are `UNRESOLVED`: no grid within the size limit resolves them."""


class FarFromTargetWarning(UserWarning):
    """No start reached the target, for a reason that the message names.

    It also comes if a problem has running costs, and all its starts converged at an infidelity
    above 0.1, or 0.4 with decay. The weights may then be so large that doing nothing is best.
    """


class GradientWarning(UserWarning):
    """Some members have no gradient through their pulse."""
