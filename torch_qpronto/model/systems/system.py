"""A controlled quantum system."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity
from torch_qpronto.model.convert import as_count, common_device, is_nearly_real
from torch_qpronto.model.function import BoundFunction, UserFunction, plain
from torch_qpronto.model.layout import Batch, Part
from torch_qpronto.model.operators import hermitian_part
from torch_qpronto.model.qutip.structure import check_hamiltonian
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.clock import TimeUse
from torch_qpronto.model.systems.generator import Generator, matrix_amplitudes, real_amplitudes
from torch_qpronto.model.systems.operator import DenseOperator, Operator, Pattern, SparseOperator
from torch_qpronto.model.systems.rates import AmplitudesAndRates, Rate, read_jumps
from torch_qpronto.model.systems.reading import hermitian_operator, read_operator, read_operators
from torch_qpronto.model.systems.sparse_generator import SparseGenerator
from torch_qpronto.model.transforms import transparent

DECAY_REMEDY = "Check its entries, or pass hermitian=False if it is meant to decay."
DRIVE_REMEDY = "Drive A + A† and i(A − A†) instead."
MOST_NONLINEAR = 512  # inputs of a function
EARLY = 1e-30  # a time inside every duration, at which sin(t) / t is still defined


class Terms(NamedTuple):
    """A system's matrices as they are stored."""

    drift: Operator | None  # absent if H is a function
    operators: tuple[Operator, ...]
    jumps: tuple[Operator, ...]

    def named(self) -> dict[str, Operator]:
        named = {} if self.drift is None else {"drift": self.drift}
        for name, several in (("operators", self.operators), ("jumps", self.jumps)):
            named |= {f"{name}[{index}]": operator for index, operator in enumerate(several)}
        return named


class System(Part):
    """H = drift + Σ u_a operators[a], with ħ = 1, and any Lindblad decay.

    From 32 levels on, matrices are stored by their nonzeros if they come sparse, or are at least
    three quarters zeros. Sparse ones are never made dense on the way. A dense tensor that requires
    grad stays dense, since its zeros have gradients too. `terms` has the matrices as stored, and
    reading `drift`, `operators` or `jumps` makes dense copies.

    Args:
        drift: `(..., n, n)`.
        operators: A sequence of `(..., n, n)`: one for each input, or for each coefficient.
        coefficients: A torch function `f(u, t)` with one real value for each operator, for an H
            that is nonlinear in the inputs or depends on time: H = drift + Σ f_c(u, t)
            operators[c].
        inputs: The number m of inputs that `coefficients` takes.
        parameters: Batched or `Free` values by name, of which `f(u, t, p)` gets one member's.
        jumps: Lindblad operators L, each with the square root of its rate. In a pair `(L, rate)`,
            the rate multiplies L's dissipator. It is a number, or a torch function `rate(u, t)` or
            `rate(u, t, p)` that is never negative.
        hermitian: If false, H may be any matrix, and decays with −iγ/2 on the diagonal. A member
            that gains norm has no fidelity, and ends as `GAINED_NORM`. Only `TerminalCost` and
            `Expectation` allow gain.
    """

    precision = torch.float64
    rates: tuple[Rate | None, ...] = ()  # of each jump, if any of them is a function

    def __init__(
        self,
        drift: Any,
        operators: Any,
        *,
        coefficients: Callable[..., Any] | None = None,
        inputs: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        jumps: Any = None,
        hermitian: bool = True,
    ) -> None:
        check_hamiltonian(drift, operators)
        drift, hermitian = read_operator(drift, "drift"), _as_flag(hermitian)
        checked = read_operators(operators, "operators")
        if hermitian:
            drift = hermitian_operator(drift, "drift", DECAY_REMEDY)
            checked = [
                hermitian_operator(operator, f"operators[{index}]", DRIVE_REMEDY)
                for index, operator in enumerate(checked)
            ]
        if not checked:
            raise ValueError("operators is empty. Pass at least one control operator.")
        function = None
        if coefficients is not None:
            function = UserFunction(coefficients, parameters, "coefficients", "u, t")
            if inputs is None:
                raise TypeError("inputs is missing. With coefficients, pass inputs=m, u's length.")
        elif inputs is not None and as_count(inputs, "inputs") != len(checked):
            raise ValueError(
                f"inputs is {inputs}, but there are {len(checked)} operators. Drop inputs, or "
                "pass coefficients."
            )
        count = len(checked) if inputs is None else inputs
        self._assemble(drift, checked, function, count, jumps, hermitian, parameters)

    @classmethod
    @transparent
    def from_function(
        cls,
        h: Callable[..., Any],
        inputs: int,
        *,
        parameters: Mapping[str, Any] | None = None,
        jumps: Any = None,
        hermitian: bool = True,
    ) -> System:
        """Any H = h(u, t), for small systems: it needs dense propagators.

        Args:
            h: A torch function for one member at one time, which returns `(n, n)`.
            inputs: The number m of inputs.
            parameters: As for `System`.
            jumps: As for `System`.
            hermitian: As for `System`.
        """
        system = cls.__new__(cls, jumps)
        function = UserFunction(h, parameters, "h", "u, t")
        system._assemble(None, [], function, inputs, jumps, _as_flag(hermitian), parameters)
        return system

    @classmethod
    def from_qutip(
        cls,
        H: Any,
        c_ops: Any = (),
        controls: Any = (),
        tlist: Any = None,
        *,
        args: Mapping[str, Any] | None = None,
        hermitian: bool = True,
    ) -> System:
        """From a model as QuTiP 5's `mesolve` takes it. Feedback from the state is refused.

        Elsewhere a `Qobj` is read as a matrix or a ket. A list of them as a drift, a `QobjEvo` and
        a superoperator are refused there, as are `dims` that order the factors differently within
        one problem. Pass `.full()` to have only the numbers read.

        Args:
            H: A `Qobj`, a `QobjEvo`, or a list of terms that are added up. `[op, None]` is an
                input. `[op, f]` is a fixed drive, with any function of t, a string, a QuTiP
                coefficient or an array on `tlist`. Fixed drives may be complex if their sum is
                Hermitian. A constant Liouvillian gives its Hamiltonian and its jumps.
            c_ops: Jump operators or dissipators. `[L, f]` or a `QobjEvo` is the jump f(t) L.
            controls: The operators of further inputs, which follow those in `H`.
            tlist: The times of arrays, which QuTiP's cubic spline interpolates. The pulse begins at
                `tlist[0]` on the fixed drives' clock.
            args: For the fixed drives' functions.
            hermitian: As for `System`.
        """
        from torch_qpronto.model.qutip.terms import system_arguments

        return cls(**system_arguments(H, c_ops, controls, tlist, args), hermitian=hermitian)

    def _assemble(
        self,
        drift: Operator | None,
        operators: list[Operator],
        function: UserFunction | None,
        inputs: int,
        jumps: Any,
        hermitian: bool,
        parameters: Mapping[str, Any] | None,
    ) -> None:
        self.inputs, self.hermitian = as_count(inputs, "inputs"), hermitian
        jumps, rates = read_jumps(jumps)
        self.of_hamiltonian = function  # `function` gives all weights of G, with any rates
        if any(rates):
            self.rates = tuple(rates)
            given = None if function is None else function.given
            weights = AmplitudesAndRates(given, drift is None, [*filter(None, rates)])
            function = UserFunction(weights, parameters, "a jump's rate", "u, t")
        elif function is None and parameters is not None:
            raise ValueError("parameters go to a function. Pass coefficients too, or drop them.")
        self.function = function
        self.terms = Terms(drift, tuple(operators), tuple(jumps))
        self.batch_shape = self.check_batches()
        levels = self._probe() if function else 0
        self.levels = levels if drift is None else drift.levels
        for name, operator in self.terms.named().items():
            if operator.levels != self.levels:
                raise ValueError(
                    f"{name} has {operator.levels} levels, but the system has {self.levels}. "
                    "Give both the same size."
                )

    def with_jumps(self, kept: Sequence[bool]) -> System:
        """A copy with only the jumps that are `kept`. Beside rates, the others stay as zeros."""
        changed, jumps = copy.copy(self), self.terms.jumps
        if self.rates:
            jumps = tuple(
                L.with_values(L.values * own)
                for L, own in zip(jumps, [*kept, *[False] * len(jumps)], strict=False)
            )
        else:
            jumps = tuple(compress(jumps, kept))
        vars(changed)["terms"] = self.terms._replace(jumps=jumps)
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"of_hamiltonian": state["function"]} | state)
        if "terms" not in state:  # the first release pickled dense matrices
            drift, *lists = (self.__dict__.pop(name) for name in Terms._fields)
            operators, jumps = (tuple(map(DenseOperator, matrices)) for matrices in lists)
            self.terms = Terms(None if drift is None else DenseOperator(drift), operators, jumps)

    @property
    def drift(self) -> Tensor | None:
        return None if self.terms.drift is None else self.terms.drift.dense()

    @property
    def operators(self) -> tuple[Tensor, ...]:
        return tuple(operator.dense() for operator in self.terms.operators)

    @property
    def jumps(self) -> tuple[Tensor, ...]:
        return tuple(jump.dense() for jump in self.terms.jumps)

    @property
    def decays(self) -> bool:
        """Whether it has jumps."""
        return bool(self.terms.jumps)

    @cached_property
    def time_use(self) -> TimeUse:
        """What its function does with t."""
        if self.function is None:
            return TimeUse()
        function, controls, times = self._trial()
        return TimeUse.of(function, controls[0, 0, 0], times[0, 0, 0])

    def _trial(self) -> tuple[BoundFunction, Tensor, Tensor]:
        """The function, with small inputs and an early time to try it on."""
        assert self.function is not None
        device = common_device(tensor for tensor, _ in self.tensors(0.0).values())
        function = self.function.bind(Batch(self.batch_shape, (), torch.float64, device), True)
        probes = torch.arange(2 * self.inputs, dtype=torch.float64, device=device)
        controls = (0.3 * (1 + probes).sin()).view(1, 2, 1, -1)
        return function, controls, torch.full_like(controls[..., 0], EARLY)

    def _probe(self) -> int:
        """Try the function, and return the last size of its values."""
        if self.inputs > MOST_NONLINEAR:
            raise ValueError(
                f"inputs is {self.inputs:,}, and a function's second derivatives in them would "
                f"take {16e-9 * self.inputs**3:,.0f} GB at each time. The limit is "
                f"{MOST_NONLINEAR} inputs. An input is one channel, and its values in time are the "
                "problem's samples."
            )
        function, controls, times = self._trial()
        assert self.function is not None
        self.function.refuse_vectors(controls[0, 0, 0], controls[0, 0, 0, 0].abs())
        levels = self._check_hamiltonian(function, controls, times)
        transform = real_amplitudes if self.terms.operators or self.rates else matrix_amplitudes
        for order in 1, 2:
            function.check_traceable(transform, controls, times, order=order)
        return levels

    def _check_hamiltonian(self, function: BoundFunction, controls: Tensor, times: Tensor) -> int:
        if (own := self.of_hamiltonian) is None:
            return 0
        function = replace(function, function=own.function, name=own.name, usage=own.usage)
        values = function.check_traceable(plain, controls, times)
        self._check_values(values)
        return values.shape[-1]

    def _check_values(self, values: Tensor) -> None:
        shape, count = tuple(values.shape[3:]), len(self.terms.operators)
        if not count:
            if len(shape) != 2 or shape[0] != shape[1]:
                raise ValueError(
                    f"h must return one square matrix (n, n), but returned {shape}. Leave "
                    "batch axes to parameters=."
                )
            if self.hermitian:
                hermitian_part(values, "h(u, t)", DECAY_REMEDY)
        elif shape != (count,) and (shape or count > 1):
            raise ValueError(
                f"coefficients must return one number per operator, ({count},), but returned "
                f"{shape}. Use torch.stack."
            )
        elif not is_nearly_real(values):
            raise ValueError(
                "coefficients must be real, but returned complex numbers. Give the real and "
                "imaginary parts a Hermitian operator each."
            )

    def check_over_time(self, generator: Generator, controls: Tensor, times: Tensor) -> None:
        """Check the function's values again, now that the duration is known."""
        if generator.function is not None:
            points = controls[:, None, None], times[:, :, None]
            self._check_hamiltonian(generator.function, *points)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        named = {name: (each.values, each.axes) for name, each in self.terms.named().items()}
        return named | (self.function.tensors() if self.function else {})

    def bind(self, batch: Batch, space: Space, breaks: tuple[float, ...] = ()) -> Generator:
        function = None if self.function is None else self.function.bind(batch, of_system=True)
        if function is not None:
            function = replace(function, uses_time=self.time_use.depends, breaks=breaks)
        if batch.matrix_free:
            return self._bind_sparse(batch, space, function)
        drift = self.drift
        if drift is None:
            drift = torch.zeros(self.levels, self.levels, dtype=torch.complex128, device="cpu")
        drift = space.generator(batch.system_rows(drift, 2))
        rated = []
        for jump, rate in zip_longest(self.jumps, self.rates):
            dissipator = space.dissipator(batch.system_rows(jump, 2))
            if rate is None:
                drift = drift + dissipator
            else:
                rated.append(dissipator[:, None])
        operators = None
        if self.terms.operators:
            rows = torch.broadcast_tensors(*(batch.system_rows(o, 2) for o in self.operators))
            operators = space.generator(torch.stack(rows, 1)).contiguous()
        if rated:
            if operators is None:  # each real entry of h gets an operator
                linear = Generator(space, drift, None, function, self.hermitian, self.inputs)
                entries = linear.drive(identity(2 * self.levels**2, drift)[None, :, None])
                operators = entries.expand(-1, -1, drift.shape[1], -1, -1)
            members = max(map(len, (operators, *rated)))
            operators = torch.cat(
                [each.expand(members, *each.shape[1:]) for each in (operators, *rated)], 1
            )
        return Generator(
            space, drift.contiguous(), operators, function, self.hermitian, self.inputs
        )

    def _bind_sparse(self, batch: Batch, space: Space, function: BoundFunction | None) -> Generator:
        named = self.terms.named().values()
        rows = tuple(each.with_values(batch.system_rows(each.values, each.axes)) for each in named)
        count, systems = len(self.terms.operators), rows[0].values.shape[1]
        # A jump with a rate is a term of its own, which has no Hamiltonian.
        corner = torch.zeros(1, dtype=torch.int64, device=batch.device)
        zero = SparseOperator(
            Pattern(corner, corner, self.levels), rows[0].values.new_zeros(1, systems, 1)
        )
        hamiltonians, owners = list(rows[: 1 + count]), []
        for _, rate in zip_longest(self.terms.jumps, self.rates):
            owners.append(0 if rate is None else len(hamiltonians))
            hamiltonians += [zero] * (rate is not None)
        nothing = rows[0].values.new_zeros(1, len(hamiltonians) - 1, systems, 0, 0)
        shared = space, nothing[:, 0], nothing, function, self.hermitian, self.inputs
        return SparseGenerator(*shared, tuple(hamiltonians), rows[1 + count :], tuple(owners))

    def __repr__(self) -> str:
        sizes = f"levels={self.levels}, inputs={self.inputs}, jumps={len(self.terms.jumps)}"
        return f"System({sizes}, batch_shape={self.batch_shape})"


def _as_flag(hermitian: Any) -> bool:
    if not isinstance(hermitian, bool | np.bool_):
        raise TypeError(f"hermitian must be a bool, but got {hermitian!r}. Pass True or False.")
    return bool(hermitian)
