"""What a `Qobj` says beyond its numbers: its tensor factors, and QuTiP's forms of H."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from itertools import accumulate, combinations
from operator import mul
from typing import Any

import numpy as np

from torch_qpronto.model.convert import is_qobj

Dims = tuple[int, ...]


def shared_dims(arguments: Iterable[Any]) -> tuple[Dims, ...]:
    """The tensor factors of the `Qobj`s and parts among `arguments`, which must not conflict."""
    if "qutip" not in sys.modules:
        return ()
    found = sorted({dims for argument in arguments for dims in _dims_in(argument)})
    for first, second in combinations(found, 2):
        # [4, 2] is a coarser view of [2, 2, 2], but [2, 3] and [3, 2] differ in order.
        cuts, others = set(accumulate(first, mul)), set(accumulate(second, mul))
        if math.prod(first) == math.prod(second) and not (cuts <= others or others <= cuts):
            raise ValueError(
                f"QuTiP objects with dims {list(first)} and {list(second)} are mixed, and their "
                "tensor factors stand in different orders. Build all with the factors in one "
                "order, or use Qobj.permute. Pass .full() to have only the numbers read."
            )
    return tuple(found)


def _dims_in(value: Any) -> Iterator[Dims]:
    if is_qobj(value):
        for side in getattr(value, "dims", ()):
            factors = side[0] if isinstance(side[0], list) else side  # nested in a superoperator
            if len(dims := tuple(size for size in factors if size > 1)) > 1:
                yield dims
    elif _is_list(value):
        for item in value if len(value) and not isinstance(value[0], int | float | complex) else ():
            yield from _dims_in(item)
    else:
        yield from getattr(value, "qutip_dims", ())


def check_hamiltonian(drift: Any, operators: Any) -> None:
    """Catch what `System` would read otherwise than QuTiP does."""
    if "qutip" not in sys.modules:
        return
    terms = list(drift) if _is_list(drift) else [drift]
    given = [*terms, *(operators if _is_list(operators) else ())]
    if any(map(_is_time_dependent, given)):
        raise TypeError(
            "drift and operators must be constant matrices, but one is in QuTiP's time-dependent "
            "form. Use System.from_qutip(H, c_ops, controls)."
        )
    if isinstance(drift, list | tuple) and len(terms) > 1 and all(map(is_qobj, terms)):
        raise TypeError(
            f"drift lists {len(terms)} Qobjs, which QuTiP would add up, and which here would be a "
            "batch of systems. For their sum, use System.from_qutip(H) or sum(H). For a batch, "
            "pass [h.full() for h in drift]."
        )


def _is_time_dependent(term: Any) -> bool:
    pair = _is_list(term) and len(term) == 2 and is_qobj(term[0]) and not is_qobj(term[1])
    matrix = pair and getattr(term[1], "shape", None) == term[0].shape
    return (pair and not matrix) or type(term).__name__ == "QobjEvo"


def _is_list(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return objects or isinstance(value, list | tuple)
