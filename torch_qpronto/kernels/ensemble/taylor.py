"""Any small system, as real rows x ← x exp(X), by Taylor's series on the rows themselves.

The slots of the terms are the entries of X that are not always zero. With t₀ = x and
t_k = t_{k−1} X / k, the result is Σ t_k. Its adjoint for the costate λ is

    μ_K = λ,    μ_{k−1} = λ + μ_k Xᵀ / k,    ∂/∂X = Σ t_{k−1}ᵀ μ_k / k.

A piece is split in equal parts. States are kept for one block of systems at a time.
"""

from typing import Any, NamedTuple

from torch_qpronto.kernels.ensemble.terms import Terms, clear, gather, pull, scatter, slot
from torch_qpronto.kernels.jit import inlined, kernel, subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, empty, zero


class Pattern(NamedTuple):
    """Entry i of a product sums slot[e] times entry read[e], for e from starts[i]."""

    starts: Any
    slot: Any
    read: Any


@inlined(_nrt=False)
def _product(pattern: Pattern, entries: Array, x: Array, first: int, i: int) -> Any:
    """Entry i for the row of x that begins at `first`."""
    total = zero(x)
    for e in range(pattern.starts[i], pattern.starts[i + 1]):
        total += entries[pattern.slot[e]] * x[first + pattern.read[e]]
    return total


@subroutine
def _entries(terms: Terms, table: Array, amplitudes: Array, piece: int, entries: Array) -> None:
    for index in range(len(entries)):
        entries[index] = slot(terms, table, amplitudes, piece, index)


@subroutine
def _expand(pattern: Pattern, entries: Array, factors: Array, t: Array, total: Array) -> None:
    """The terms t_k after t₀, and their sum."""
    width = len(pattern.starts) - 1
    for i in range(len(total)):
        total[i] = t[0, i]
    for k in range(1, len(t)):
        before, after = t[k - 1], t[k]
        for first in range(0, len(total), width):
            for i in range(width):
                after[first + i] = factors[k] * _product(pattern, entries, before, first, i)
                total[first + i] += after[first + i]


@subroutine
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def sweep(
    terms: Terms,
    systems: Array,
    amplitudes: Array,
    patterns: tuple[Pattern, Pattern],
    factors: Array,
    parts: int,
    initial: Array,
    ends: Array,
    rows: Array,
    blocks: int,
) -> Any:
    """With no `blocks`, write the final states to `ends` (systems, D). Else those `rows` of it are
    final costates, and the result is as that of `rotations.adjoint`.

    `patterns` multiply by X and Xᵀ, and `factors[k]` is 1 / (k · parts).
    """
    like, size, steps = factors[0], initial.shape[1], len(amplitudes) * parts
    (forward, backward), width = patterns, len(patterns[0].starts) - 1
    table, entries = empty(like, (terms.table.shape[1],)), empty(like, (len(terms.starts) - 1,))
    t, states = empty(like, (len(factors), size)), empty(like, (steps if blocks else 1, size))
    x, mu, slopes = empty(like, (size,)), empty(like, (2, size)), empty(like, (len(entries),))
    gradient = empty(like, (len(amplitudes), amplitudes.shape[1], blocks))
    clear(gradient)
    for block in range((len(systems) + LANES - 1) // LANES):
        gather(terms.table, systems, block, table)
        gather(initial, systems, block, x)
        for step in range(steps):
            if step % parts == 0:
                _entries(terms, table, amplitudes, step // parts, entries)
            _copy(x, states[step if blocks else 0])
            _copy(x, t[0])
            _expand(forward, entries, factors, t, x)
        if not blocks:
            scatter(x, block, ends)
            continue
        gather(ends, rows, block, x)
        for step in range(steps - 1, -1, -1):
            if step % parts == parts - 1:
                _entries(terms, table, amplitudes, step // parts, entries)
                for index in range(len(slopes)):
                    slopes[index] = zero(x)
            _copy(states[step], t[0])
            _expand(forward, entries, factors, t[:-1], mu[0])
            _copy(x, mu[(len(t) - 1) % 2])
            for k in range(len(t) - 1, 0, -1):
                later, earlier, term = mu[k % 2], mu[1 - k % 2], t[k - 1]
                for first in range(0, size, width):
                    for i in range(width):
                        total, scaled = zero(x), factors[k] * term[first + i]
                        for e in range(backward.starts[i], backward.starts[i + 1]):
                            costate = later[first + backward.read[e]]
                            total += entries[backward.slot[e]] * costate
                            slopes[backward.slot[e]] += scaled * costate
                        earlier[first + i] = x[first + i] + factors[k] * total
            _copy(mu[0], x)
            for index in range(len(slopes) if step % parts == 0 else 0):
                at = step // parts, min(block, blocks - 1)
                pull(terms, table, index, slopes[index], at, gradient)
    return by_lane(gradient)
