"""From the arguments of QuTiP's `mesolve` to those of `System`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import qutip
from qutip.core.cy.qobjevo import _Feedback

from torch_qpronto.model.qutip.drives import FixedDrives, FixedRate
from torch_qpronto.model.qutip.liouvillian import lindblad_parts
from torch_qpronto.model.qutip.structure import shared_dims
from torch_qpronto.model.systems.rates import Rate

CONSTANT = object()  # in place of a term's coefficient, where `None` marks an input
NO_FEEDBACK = (
    "A coefficient takes feedback from the state, which makes the equation nonlinear, and only "
    "linear ones can be optimised. Replace the feedback by a function of t."
)
INPUT_AS_RATE = (
    "An input multiplies a dissipator or a collapse operator. Give System the rate as a function "
    "of the inputs: jumps=[(L, lambda u, t: u[0] ** 2)]."
)


def system_arguments(
    hamiltonian: Any, c_ops: Any, controls: Any, tlist: Any, args: Mapping[str, Any] | None
) -> dict[str, Any]:
    if any(isinstance(value, _Feedback) for value in (args or {}).values()):
        raise ValueError(NO_FEEDBACK)
    start = 0.0 if tlist is None else float(np.asarray(tlist).flat[0])
    terms = list(_terms(hamiltonian, tlist, args, "H"))
    terms += [(operator, None) for operator in _controls(controls)]
    collapses = [[*_terms(each, tlist, args, "c_ops")] for each in _listed(c_ops)]
    operators = [operator for own in (terms, *collapses) for operator, _ in own]
    shared_dims([operators])
    varying = any(callable(factor) for own in (terms, *collapses) for _, factor in own)
    jumps: list[Any] = []
    for own in collapses:
        if any(factor is None for _, factor in own):
            raise ValueError(INPUT_AS_RATE)
        if own[0][0].issuper:
            terms += own
        else:
            jumps += _jumps_of(own, start)

    constants, inputs, drives = [], [], []
    for operator, coefficient in terms:
        if operator.issuper:
            operator, decay = _taken_apart(operator, coefficient)
            if callable(coefficient):
                decay = [(jump, Rate(FixedRate([coefficient], None, start))) for jump in decay]
            jumps += decay
        if coefficient is CONSTANT:
            constants.append(operator)
        elif coefficient is None:
            inputs.append(operator)
        elif operator.norm("max"):
            drives.append((operator, coefficient))
    if not inputs:
        raise ValueError("H has no input. List a term as [op, None], or pass controls=[op].")
    every = [*constants, *inputs, *(operator for operator, _ in drives)]
    every += [jump[0] if isinstance(jump, tuple) else jump for jump in jumps]
    if len(shapes := {operator.shape for operator in every}) > 1:
        raise ValueError(f"H, c_ops and controls mix the shapes {sorted(shapes)}. Give them one.")
    dims = max((operator.dims for operator in every), key=lambda dims: len(dims[0]))
    drift = sum((qutip.Qobj(each.data, dims) for each in constants), qutip.qzero(dims[0]))
    if args and not varying:
        raise ValueError("args go to the functions of H and c_ops, which have none. Drop args.")
    arguments = {"drift": drift, "operators": inputs, "jumps": jumps}
    if drives:
        fixed = FixedDrives(
            [(qutip.Qobj(op.data, dims), function) for op, function in drives], start
        )
        fixed.check(np.geomspace(1e-9, 1e3, 25) if tlist is None else np.asarray(tlist).tolist())
        arguments.update(operators=inputs + fixed.operators, coefficients=fixed, inputs=len(inputs))
    return arguments


def _taken_apart(superoperator: Any, coefficient: Any) -> tuple[Any, list[Any]]:
    try:
        hamiltonian, jumps = lindblad_parts(superoperator, "A term of H or c_ops")
    except ValueError:
        if not callable(coefficient):
            raise
        raise ValueError(
            "A superoperator with a coefficient is no Lindblad generator by itself, as happens in "
            "qutip.liouvillian of a QobjEvo. Pass that QobjEvo itself as H, and its c_ops as c_ops."
        ) from None
    if jumps and coefficient is None:
        raise ValueError(INPUT_AS_RATE)
    return hamiltonian, jumps


def _jumps_of(terms: list[tuple[Any, Any]], start: float) -> list[Any]:
    """The dissipator D of Σ g_k(t) L_k, as constant jumps with rates.

    It is bilinear in L and L†. With C = g_k g_l*, the two cross terms of k < l add up to
    Re C (D[L_k + L_l] − D[L_k] − D[L_l]) − Im C (D[L_k + iL_l] − D[L_k] − D[L_l]).
    """
    constant = [operator for operator, factor in terms if factor is CONSTANT]
    if len(constant) == len(terms):
        return [sum(constant[1:], constant[0])]
    functions = [qutip.coefficient(1.0) if factor is CONSTANT else factor for _, factor in terms]
    units = np.eye(len(terms))
    jumps = [
        [operator, np.diag(unit) + 0j] for (operator, _), unit in zip(terms, units, strict=True)
    ]
    for first, second in combinations(range(len(terms)), 2):
        for phase in 1, 1j:
            mixing = phase * np.outer(units[first], units[second])
            jumps.append([terms[first][0] + phase * terms[second][0], mixing])
            jumps[first][1] -= mixing
            jumps[second][1] -= mixing
    return [(jump, Rate(FixedRate(functions, mixing, start), True)) for jump, mixing in jumps]


def _terms(hamiltonian: Any, tlist: Any, args: Any, name: str) -> Iterator[tuple[Any, Any]]:
    """Operators, each with `CONSTANT`, `None` or a function of t."""
    alone = not isinstance(hamiltonian, list | tuple) or _is_pair(hamiltonian)
    for index, term in enumerate([hamiltonian] if alone else hamiltonian):
        if isinstance(term, qutip.Qobj):
            yield term, CONSTANT
        elif _is_pair(term) and term[1] is None:
            yield term[0], None
        elif _is_pair(term) and isinstance(term[1], int | float | complex):
            yield term[0] * term[1], CONSTANT
        elif _is_pair(term):
            values = np.asarray(term[1]) if isinstance(term[1], list | tuple) else term[1]
            if isinstance(values, np.ndarray) and np.shape(tlist) != values.shape:
                raise ValueError(
                    f"Term {index} of {name} has an array of shape {values.shape}. Pass its times "
                    "as tlist, one for each value."
                )
            yield term[0], qutip.coefficient(values, tlist=tlist, args=dict(args or {}))
        elif isinstance(term, qutip.QobjEvo):
            if term._feedback_functions or term._solver_only_feedback:
                raise ValueError(NO_FEEDBACK)
            yield from _terms(qutip.QobjEvo(term, args=args).to_list(), None, None, name)
        else:
            raise TypeError(
                f"{name} must be a Qobj, a QobjEvo, or a list of these and of pairs [op, "
                f"coefficient], but holds {term!r:.80}. Wrap an array in qutip.Qobj. For a "
                "function that returns H, use System.from_function."
            )


def _is_pair(term: Any) -> bool:
    if not isinstance(term, list | tuple) or len(term) != 2 or not isinstance(term[0], qutip.Qobj):
        return False
    nested = isinstance(term[1], list | tuple) and any(isinstance(x, qutip.Qobj) for x in term[1])
    return not (nested or isinstance(term[1], qutip.Qobj | qutip.QobjEvo))


def _listed(values: Any) -> list[Any]:
    alone = isinstance(values, qutip.Qobj | qutip.QobjEvo) or _is_pair(values)
    return [] if values is None else [values] if alone else list(values)


def _controls(values: Any) -> list[Any]:
    listed = _listed(values)
    for index, value in enumerate(listed):
        if isinstance(value, qutip.QobjEvo) and value.isconstant:
            listed[index] = value(0)
        elif not isinstance(value, qutip.Qobj):
            raise TypeError(
                f"controls[{index}] must be a constant Qobj, but got {type(value).__name__}. Wrap "
                "an array in qutip.Qobj. For a carrier, give System coefficients=."
            )
    return listed
