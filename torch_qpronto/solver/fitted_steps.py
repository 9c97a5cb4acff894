"""Propagators that are cheap to differentiate.

With few linear controls and many samples, all U_j lie on one polynomial in the inputs. Autograd
then sees the exponentials at its Chebyshev nodes alone, and one real product.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_qpronto.linalg.exponential import taylor_degree
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.sampled.engine import SampledEngine

ACCURACY = 1e-11
LEAST_DEGREE = 2
MARGIN = 0.1  # in units of the inputs: a narrower range would cost the slopes digits
FEWEST_SAMPLES_PER_NODE = 3


def tracked_steps(engine: SampledEngine, controls: Tensor) -> Tensor:
    """U_j (members, N, systems, d, d), with derivatives in `controls` and the problem's tensors."""
    instance, generator = engine.instance, engine.instance.generator
    if generator.function is not None or generator.operators is None:
        return engine.stepper.matrices(controls)
    with torch.no_grad():
        least, most = controls.aminmax(dim=1, keepdim=True)
        middle, reach = (least + most) / 2, 0.51 * (most - least) + MARGIN * instance.unit[:, None]
        norms = generator.operators.abs().sum(-1).amax((2, 3))
        angles = (reach[:, 0] * norms * instance.grid.step[:, None]).amax(0).tolist()
    samples = controls.shape[1]
    # One degree more, for the derivative in the operators.
    counts = [2 + max(LEAST_DEGREE, taylor_degree(min(a / 2, 100), ACCURACY)) for a in angles]
    if max(angles) > 100 or FEWEST_SAMPLES_PER_NODE * math.prod(counts) > samples:
        return engine.stepper.matrices(controls)

    positions = ((controls - middle) / reach).unbind(-1)
    nodes, weights = zip(*map(_interpolation, positions, counts), strict=True)
    grid = torch.cartesian_prod(*nodes).view(-1, len(counts))
    joint = weights[0]
    for factor in weights[1:]:
        joint = (joint[..., None] * factor[..., None, :]).flatten(-2)
    exact = engine.stepper.matrices(middle + reach * grid)
    return as_native(joint @ as_real(exact).flatten(2), exact).unflatten(-1, exact.shape[2:])


def _interpolation(positions: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes in (−1, 1), and the weight (..., count) of each at `positions`."""
    orders = torch.arange(count, dtype=positions.dtype, device=positions.device)
    angles = (orders + 0.5) * (math.pi / count)
    transform = (orders[:, None] * angles).cos() * (2 / count)
    transform[0] /= 2
    return angles.cos(), (positions.acos()[..., None] * orders).cos() @ transform
