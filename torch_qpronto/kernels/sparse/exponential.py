"""One piece's exponential on a block of states and their derivatives, by Clenshaw's rule."""

import math
from typing import NamedTuple

from torch_qpronto.kernels.jit import subroutine
from torch_qpronto.kernels.sparse.chebyshev import fit
from torch_qpronto.kernels.sparse.numbering import Integers, Reals
from torch_qpronto.kernels.sparse.packs import lanes_of, load, store, zeros
from torch_qpronto.kernels.sparse.product import GATHERED, PACKED, SPREAD, add_product
from torch_qpronto.kernels.sparse.storage import Packing, Stored


class Exponents(NamedTuple):
    """The exponents of U_j = e^{i·angle_j} Π_p exp(Σ_a w_jpa G_a), with pieces in their order.

    The axis of the systems may have length one.
    """

    weights: Reals  # (N, pieces, systems, terms)
    bounds: Reals  # (N, pieces, systems, 2): of the exponent's norm, and of its symmetric part's
    angles: Reals  # (N, systems): zero unless the states are complex


class Room(NamedTuple):
    """One thread's scratch memory."""

    states: Reals  # three buffers of `size` states, each with a group of zeros at either end
    table: Reals  # of the sum G
    weights: Reals  # (terms + couplings, 1 or columns)
    pack: Reals
    coefficients: Reals
    size: int
    packing: Packing


@subroutine
def exponential(
    stored: Stored,
    system: int,
    couplings: Integers,
    room: Room,
    x: int,
    bounds: tuple[float, float],
    tolerance: float,
    derivatives: int,
) -> int:
    """Apply exp(G) to the buffer that begins at `x`, and return where the result begins.

    A coupling (target, source, term) adds its weight times the term's matrix times the source to
    the target's rate. Couplings need a packing whose lanes are columns.
    """
    states, table, weights, factor, coefficients, size, packing = room
    parts, degree, scale = fit(bounds[0], bounds[1], tolerance, derivatives, coefficients)
    values, vector = stored.values[system % len(stored.values)], lanes_of(states, 1)
    _assemble(stored.recipe, values, weights, table, packing.height)

    length, groups, real = len(states) // 3, len(stored.total.starts) - 1, states.dtype.type
    stride, vectors, terms = length // size, len(factor) // vector, len(weights) - len(couplings)
    near, far = (x + length) % (3 * length), (x + 2 * length) % (3 * length)
    packed = packing.height * weights.shape[1] > 1
    reading = GATHERED if packing.gathered else PACKED if packed else SPREAD
    for _ in range(parts):
        for at in range(0, length, vector):
            store(states, near + at, coefficients[degree] * load(states, x + at, 1))
            store(states, far + at, zeros(states, 1))
        for k in range(degree - 1, -1, -1):  # far ← far + c_k x + 2A near, with half of 2A last
            c, rate = real(coefficients[k]), scale if k else scale / 2
            for q in range(len(factor)):
                factor[q] = rate
            for at in range(0, length, stride):
                (starts, runs), places = stored.total, (far + at, x + at, near + at)
                add_product(starts, runs, table, states, places, c, factor, reading, vectors)
            for index in range(len(couplings)):
                target, source, term = couplings[index, 0], couplings[index, 1], couplings[index, 2]
                for q in range(len(factor)):
                    factor[q] = rate * weights[terms + index, q]
                places = far + target * stride, far + target * stride, near + source * stride
                starts = stored.terms.starts[term * groups : (term + 1) * groups + 1]
                runs = stored.terms.runs
                add_product(starts, runs, values, states, places, real(0), factor, SPREAD, vectors)
            near, far = far, near
        x, near = near, x
    return x


@subroutine
def _assemble(recipe: Integers, values: Reals, weights: Reals, table: Reals, height: int) -> None:
    for at in range(len(table)):
        table[at] = 0
    for k in range(len(recipe)):
        at, first, weight = recipe[k, 0], recipe[k, 1], weights[recipe[k, 2]]
        if height > 1:
            store(table, at, load(table, at, 1) + weight[0] * load(values, first, 1))
        elif len(weight) == 1:
            table[at] += weight[0] * values[first]
        else:
            store(table, at, load(table, at, 1) + values[first] * load(weight, 0, 1))


@subroutine
def turn(room: Room, x: int, lane: int, step: int, angle: float) -> None:
    """Multiply the complex state at `x` by e^{i·angle}, in every `step`-th lane from `lane` on."""
    states, lanes = room.states, len(room.pack)
    half = (len(states) // (3 * room.size) - 2 * lanes) // 2 if angle != 0 else 0
    cosine, sine = states.dtype.type(math.cos(angle)), states.dtype.type(math.sin(angle))
    real, imaginary = states[x + lanes :], states[x + lanes + half :]
    if step == 1:
        for at in range(0, half, lanes_of(states, 1)):
            a, b = load(real, at, 1), load(imaginary, at, 1)
            store(real, at, cosine * a - sine * b)
            store(imaginary, at, sine * a + cosine * b)
    else:
        for at in range(lane, half, step):
            p, q = real[at], imaginary[at]
            real[at], imaginary[at] = cosine * p - sine * q, sine * p + cosine * q
