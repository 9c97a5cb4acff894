"""The specialist's cost and exact gradient, in double precision with one spin in each lane.

A propagator is a unit quaternion, U = q₀ − i(q₁X + q₂Y + q₃Z), and fields are half angles per
sample. A row of `targets` holds a weight and quaternions a and b. The cost is 1 − (a·U)² − (b·U)²,
or for a gate with a fixed phase 1 − a·U. The kernels put each spin's a·U and b·U in `overlaps`.
"""

from __future__ import annotations

import math
from typing import Any

from torch_qpronto.kernels.ensemble.terms import clear, gather, scatter
from torch_qpronto.kernels.jit import inlined, kernel
from torch_qpronto.kernels.vectors import LANES, empty, total, zero

COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
REST = tuple((-1) ** k * 2 * k / math.factorial(2 * k + 1) for k in range(10, 0, -1))


@inlined
def times(a: Any, b: Any) -> Any:
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


@inlined
def bar(a: Any) -> Any:
    return a[0], -1.0 * a[1], -1.0 * a[2], -1.0 * a[3]


@inlined
def trigonometric(r: Any) -> Any:
    """cos h, sin h / h and their difference over r = h², to rounding for h up to 1.5."""
    c, g = COS[1] + COS[0] * r, REST[1] + REST[0] * r
    for k in range(2, 10):
        c, g = COS[k] + c * r, REST[k] + g * r
    c = 1.0 + c * r
    return c, c - g * r, g


@inlined(_nrt=False)
def finish(u: Any, t: Any, fixed: bool, found: Any) -> Any:
    """The final costate times conj(U), for the lanes' targets t."""
    found[0] = t[1] * u[0] + t[2] * u[1] + t[3] * u[2] + t[4] * u[3]
    found[1] = t[5] * u[0] + t[6] * u[1] + t[7] * u[2] + t[8] * u[3]
    f, h = -2.0 * t[0] * found[0], -2.0 * t[0] * found[1]
    if fixed:
        f, h = -1.0 * t[0], zero(t)
    costate = f * t[1] + h * t[5], f * t[2] + h * t[6], f * t[3] + h * t[7], f * t[4] + h * t[8]
    return times(costate, bar(u))


@kernel
def phase_only(
    spins: Any, fields: Any, targets: Any, fixed: bool, pulse: Any, overlaps: Any, gradient: Any
) -> None:
    """`fields` are (drive, offset), and `pulse` is (cos φ, sin φ). The gradient is in φ."""
    own, target, found = empty(0.0, (2,)), empty(0.0, (9,)), empty(0.0, (2,))
    sums = empty(0.0, (len(pulse) + 1, 1, 1))
    clear(sums)
    for block in range((len(spins) + LANES - 1) // LANES):
        gather(fields, spins, block, own)
        gather(targets, spins, block, target)
        c, s, _ = trigonometric(own[0] * own[0] + own[1] * own[1])
        t, z, none = s * own[0], s * own[1], zero(own)
        u = 1.0 + none, none, none, none
        for j in range(len(pulse)):
            u = times((c, pulse[j, 0] * t, pulse[j, 1] * t, z), u)
        _, x, y, m = finish(u, target, fixed, found)
        scatter(found, block, overlaps)
        sums[len(pulse), 0, 0] += m
        for j in range(len(pulse) - 1, -1, -1):
            p, q = pulse[j, 0] * t, pulse[j, 1] * t
            i, k, n = 2.0 * (y * z - m * q), 2.0 * (m * p - x * z), 2.0 * (x * q - y * p)
            x, y, m = (
                x + c * i + k * z - n * q,
                y + c * k + n * p - i * z,
                m + c * n + i * q - k * p,
            )
            sums[j, 0, 0] += m
    for j in range(len(pulse)):
        gradient[j, 0] = total(sums[j + 1, 0, 0] - sums[j, 0, 0]) / 2


@kernel
def channels(
    spins: Any,
    fields: Any,
    targets: Any,
    fixed: bool,
    pulse: Any,
    coils: Any,
    overlaps: Any,
    gradient: Any,
) -> None:
    """`fields` are each channel's complex map, an offset, and a place in the gradient `coils`."""
    samples, count = pulse.shape
    own, target, found = empty(0.0, (count + 3,)), empty(0.0, (9,)), empty(0.0, (2,))
    sums, kept = empty(0.0, (samples, count, 1)), empty(0.0, (samples, 6))
    clear(sums)
    for block in range((len(spins) + LANES - 1) // LANES):
        gather(fields, spins, block, own)
        gather(targets, spins, block, target)
        none = zero(own)
        u = 1.0 + none, none, none, none
        for j in range(samples):
            x, y = none, none
            z = own[count] + coils[j, 0] * own[count + 1] + coils[j, 1] * own[count + 2]
            for i in range(0, count, 2):
                x += pulse[j, i] * own[i] - pulse[j, i + 1] * own[i + 1]
                y += pulse[j, i + 1] * own[i] + pulse[j, i] * own[i + 1]
            c, s, g = trigonometric(x * x + y * y + z * z)
            kept[j, 0], kept[j, 1], kept[j, 2], kept[j, 3], kept[j, 4], kept[j, 5] = (
                x,
                y,
                z,
                c,
                s,
                g,
            )
            u = times((c, s * x, s * y, s * z), u)
        m = finish(u, target, fixed, found)
        scatter(found, block, overlaps)
        for j in range(samples - 1, -1, -1):
            x, y, z, s = kept[j, 0], kept[j, 1], kept[j, 2], kept[j, 4]
            q = kept[j, 3], s * x, s * y, s * z
            d = times(m, q)
            h = kept[j, 5] * (d[1] * x + d[2] * y + d[3] * z) - s * d[0]
            x, y = h * x + s * d[1], h * y + s * d[2]
            for i in range(0, count, 2):
                sums[j, i, 0] += own[i] * x + own[i + 1] * y
                sums[j, i + 1, 0] += own[i] * y - own[i + 1] * x
            m = times(bar(q), d)
    for j in range(samples):
        for i in range(count):
            gradient[j, i] = total(sums[j, i, 0])
