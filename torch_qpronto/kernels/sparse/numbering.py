"""`np.unique` in linear time. Sorting a matrix's entries would take longer than a sweep."""

import numpy as np
from numpy.typing import NDArray

from torch_qpronto.kernels.jit import kernel

Reals = NDArray[np.floating]
Integers = NDArray[np.integer]


def distinct_pairs(major: Integers | int, minor: Integers) -> tuple[Integers, Integers]:
    """Where each distinct pair of small natural numbers first occurs, and each pair's number.

    They are numbered in the order of `major`, and then in that of their first occurrence.
    """
    minor = np.ascontiguousarray(minor, np.int32)
    major = np.array(np.broadcast_to(major, minor.shape), np.int32)
    if min(major.min(initial=0), minor.min(initial=0)) < 0:
        raise ValueError("The sparse matrices are too large for indices of 32 bits.")
    ends = np.zeros(major.max(initial=0) + 2, np.int32)
    seen = np.full(minor.max(initial=0) + 1, -1, np.int32)
    order, first, labels = np.empty((3, len(minor)), np.int32)
    count = _number_pairs(major, minor, ends, seen, order, first, labels)
    return first[:count].copy(), labels.copy()


def distinct_rows(tags: Integers, values: Reals) -> tuple[Integers, Integers]:
    """The same for the rows r of `values` (systems, r, columns), each together with its tag."""
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
    table = np.full(2 << bits.shape[1].bit_length(), -1, np.int32)
    alike = np.array(np.broadcast_to(tags, bits.shape[1]), np.int32)
    _find_alike(alike.copy(), bits, table, alike)
    return distinct_pairs(0, alike)


@kernel(_nrt=False)
def _number_pairs(
    major: Integers,
    minor: Integers,
    ends: Integers,
    seen: Integers,
    order: Integers,
    first: Integers,
    labels: Integers,
) -> int:
    for e in range(len(major)):  # a counting sort
        ends[major[e] + 1] += 1
    for k in range(1, len(ends)):
        ends[k] += ends[k - 1]
    for e in range(len(major)):
        order[ends[major[e]]] = e
        ends[major[e]] += 1
    count = 0
    for k in range(len(order)):
        e = order[k]
        if seen[minor[e]] < 0 or major[first[seen[minor[e]]]] != major[e]:
            seen[minor[e]], first[count] = count, e
            count += 1
        labels[e] = seen[minor[e]]
    return count


@kernel(_nrt=False)
def _find_alike(tags: Integers, bits: Integers, table: Integers, alike: Integers) -> None:
    """Each row's first equal, by a hash `table` that is at most half full."""
    systems, rows, columns = bits.shape
    for row in range(rows):
        code = np.uint64(tags[row])
        for system in range(systems):
            for k in range(columns):
                code = (code ^ bits[system, row, k]) * np.uint64(0x9E3779B97F4A7C15)
                code ^= code >> np.uint64(32)
        slot, same = np.int64(code >> np.uint64(8)), False
        while not same:
            slot = (slot + 1) & (len(table) - 1)
            other = table[slot] = row if table[slot] < 0 else table[slot]
            same = tags[other] == tags[row]
            for system in range(systems):
                for k in range(columns):
                    same &= bits[system, other, k] == bits[system, row, k]
        alike[row] = table[slot]
