"""Where the states start, and what they should become."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.linalg.real import squared_norm
from torch_qpronto.model.convert import as_choice
from torch_qpronto.model.costs.user import StateFunction
from torch_qpronto.model.function import UserFunction
from torch_qpronto.model.layout import Batch, Layout, Part
from torch_qpronto.model.operators import (
    TYPED_ROUNDING,
    Subspace,
    as_indices,
    as_kets,
    as_operator,
    check_levels,
    hermitian_part,
    orthonormalised,
)
from torch_qpronto.model.space import Space, coordinates
from torch_qpronto.model.systems.observables import projector_along, with_spectrum
from torch_qpronto.model.systems.operator import DenseOperator
from torch_qpronto.model.systems.reading import hermitian_operator, read_operator
from torch_qpronto.model.targets import forms as forms
from torch_qpronto.model.targets.cartan import QubitPair, to_magic
from torch_qpronto.model.targets.entangler import EntanglerDistance
from torch_qpronto.model.targets.free import BestTerminal
from torch_qpronto.model.targets.local import LocalGates
from torch_qpronto.model.targets.terminal import Objective, Terminal
from torch_qpronto.model.targets.virtual_z import VirtualZ, check_size, rotations, sampled_rotations


class Density(Part):
    """Marks a density matrix, where a ket could stand. A closed system accepts one too.

    Args:
        rho: `(..., n, n)`. It is stored dense, so a sparse one of over 4,096 levels is refused.
    """

    def __init__(self, rho: Any) -> None:
        self.rho = hermitian_part(as_operator(rho, "Density's rho"), "Density's rho")
        if (self.rho.detach().abs().amax((-1, -2)) == 0).any():
            raise ValueError("Density's rho is zero. Pass a density matrix or an operator.")


class _States:
    """Kets or a density matrix."""

    def __init__(self, value: Any, name: str) -> None:
        self.name, self.mixed = name, isinstance(value, Density)
        self.tensor: Tensor = value.rho if self.mixed else as_kets(value, name)
        self.count = 1 if self.mixed else self.tensor.shape[-1]

    def rows(self, batch: Batch, space: Space, coherences: bool = False) -> Tensor:
        check_levels(self.tensor, space.levels, self.name)
        tensor = batch.rows(self.tensor, 2)[:, None]
        return coordinates(tensor)[:, :, None] if self.mixed else space.rows(tensor, coherences)

    def check_size(self, levels: int, name: str) -> None:
        if self.tensor.shape[-2] != levels:
            raise ValueError(
                f"{self.name} has {self.tensor.shape[-2]} levels, but {name} has "
                f"{levels}. Give both the system's size."
            )

    def is_operator(self) -> bool:
        """Whether its columns of kets form a Hermitian and traceless matrix, as Pauli's do."""
        own = self.tensor.detach()
        if self.mixed or own.shape[-1] != own.shape[-2] or own.shape[-1] == 1:
            return False
        return bool(_traceless(own).all()) and own.allclose(own.mH, 0, TYPED_ROUNDING)

    def normalise_density(self) -> None:
        """A fidelity means nothing unless the start is a physical state."""
        spectrum = eigvalsh(self.tensor.detach())
        if (spectrum.sum(-1) - 1).abs().max() > TYPED_ROUNDING or spectrum.min() < -TYPED_ROUNDING:
            raise ValueError(
                f"{self.name} must have trace 1 and no negative eigenvalue when final is a ket. "
                "Normalise it, or make final a Density too."
            )
        self.tensor = self.tensor / self.tensor.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def _without_trace(rows: Tensor, levels: int) -> Tensor:
    unit = torch.eye(levels, dtype=rows.dtype, device=rows.device).flatten()
    return rows - (rows @ unit)[..., None] * unit / levels


def _traceless(matrices: Tensor) -> Tensor:
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1).abs()
    return traces <= forms.TRACELESS * torch.linalg.matrix_norm(matrices)


class Target(Part, ABC):
    kets: int  # how many states the user propagates
    mixed: bool  # whether one of the target's states is a density matrix
    phase: str
    has_infidelity = True
    has_function = False  # whether it runs torch code of the user's

    @abstractmethod
    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        """(problems, systems or 1, rows, d)."""

    @abstractmethod
    def bind(self, layout: Layout) -> Objective: ...

    def corrected(self, found: Tensor) -> Target:
        """With its Z angles or its stacked local gates no longer free, but held at `found`."""
        raise TypeError(f"A {type(self).__name__} cannot hold Z angles or gates. Pass refit=True.")


def _fidelity(target: Tensor, phase: str, layout: Layout) -> Any:
    space, wide = layout.space, layout.batch.matrix_free
    if not space.mixed and phase == "fixed":
        return forms.FixedPhase(target, not space.unitary, wide)
    if not space.mixed:
        # The aligned model takes longer steps, which lead gates and running costs to worse minima.
        aligned = space.kets == 1 and not layout.has_running_costs
        return forms.FreePhase(target, not space.unitary, aligned, wide)
    if phase == "fixed":
        raise ValueError(
            "phase='fixed' has no meaning with jumps or a Density: a density matrix has no global "
            "phase. Use phase='free'."
        )
    return forms.ChannelFidelity(target, space.kets, wide)


class StateTransfer(Target):
    """Steer each column of `initial` to that of `final`. Several columns make a partial gate.

    With k final kets ψ_i and wanted kets τ_i, in the frame in which H is written, the overlap is o
    = Σ⟨τ_i|ψ_i⟩ / k.

    | Case | `infidelity` | Terminal cost |
    |---|---|---|
    | Free phase | 1 − abs(o)² | ½ (Σ‖ψ_i‖² − k abs(o)²) |
    | Fixed phase | 1 − max(0, Re o)² | ½ Σ‖ψ_i − τ_i‖² |
    | `hermitian=False` | As above | k (1 − abs(o)²) / 2, or k (1 − Re o) if fixed |
    | Jumps, or a `Density` start | 1 − the process fidelity | k · infidelity / 2 |
    | A `Density` target τ | ‖ρ − τ‖² / (2‖τ‖²) | infidelity / 2 |
    | A traceless τ, as in NMR | 1 − Tr(ρτ) / (‖ρ₀‖ ‖τ‖) | infidelity / 2 |

    The process fidelity of the channel E is Σ_ij ⟨τ_i|E(φ_i φ_j†)|τ_j⟩ / k², for the initial kets
    φ, and ρ₀ is the traceless part of the initial state.

    Args:
        initial: A ket `(n,)`, columns of kets `(..., n, k)`, or a `Density`.
        final: The same.
        phase: The global phase, which the columns share: `"free"` or `"fixed"`. Density matrices
            have none to fix.
    """

    def __init__(self, initial: Any, final: Any, phase: str = "free") -> None:
        self.initial, self.final = _States(initial, "initial"), _States(final, "final")
        self.phase = as_choice(phase, "phase", ("free", "fixed"))
        self.kets, self.mixed = self.initial.count, self.initial.mixed or self.final.mixed
        if self.final.count != self.kets:
            raise ValueError(
                f"initial holds {self.kets} state(s), but final holds {self.final.count}. Give one "
                "final state for each initial one, as columns."
            )
        self.initial.check_size(self.final.tensor.shape[-2], "final")
        if self.initial.is_operator() and self.final.is_operator():
            raise ValueError(
                "initial and final are Hermitian and traceless, like operators, but their columns "
                "would be steered as kets. Wrap both in qp.Density to transfer an operator, or "
                "pass qp.Gate(final @ initial) for that gate."
            )
        if self.initial.mixed and not self.final.mixed:
            self.initial.normalise_density()
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {"initial": (self.initial.tensor, 2), "final": (self.final.tensor, 2)}

    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        return self.initial.rows(batch, space, coherences=True)

    def bind(self, layout: Layout) -> Terminal:
        target = self.final.rows(layout.batch, layout.space, coherences=True)
        fidelity = _fidelity(target, self.phase, layout)
        distance = forms.DensityDistance(target, layout.batch.matrix_free)
        form = distance if self.final.mixed else fidelity
        may_overlap = self.final.mixed and not layout.is_legacy
        if may_overlap and (operators := _traceless(self.final.tensor.detach())).any():
            form = self._overlap(target, layout.batch.rows(operators.double(), 0) > 0, layout)
        return Terminal(form, layout.aggregate)

    def _overlap(self, target: Tensor, operators: Tensor, layout: Layout) -> Any:
        """The targets that are `operators` get the norm of the traceless part of the start."""
        start, levels = self.initial_rows(layout.batch, layout.space), layout.space.levels
        whole, trace = squared_norm(start, 2), start[..., 0, :: levels + 1].sum(-1)
        part = squared_norm(_without_trace(start, levels), 2)
        part = torch.where(part > 1e-24 * whole, part, whole)
        # What typed decimals leave of a trace would outweigh a thermal state's polarisation.
        target = _without_trace(target, levels).where(operators[:, None, None, None], target)
        scale = torch.where(operators[:, None], (part / squared_norm(target, 2)).sqrt(), 1)
        # A unitary keeps ‖ρ‖, so the distance is then the same figure, and keeps more digits.
        same = layout.space.unitary and bool((trace.square() < 1e-24 * whole).all())
        kind = forms.DensityDistance if same else forms.OperatorOverlap
        return kind(scale[..., None, None] * target, layout.batch.matrix_free)


class _OnSubspace(Target):
    subspace: Subspace | None
    mixed = False

    def _set_subspace(self, subspace: Any, name: str) -> None:
        self.subspace = None if subspace is None else Subspace(subspace, "subspace")
        if self.subspace is not None and self.subspace.size != self.kets:
            raise ValueError(
                f"subspace has {self.subspace.size} states, but {name} acts on {self.kets}. "
                "List one level or ket for each of its columns."
            )
        if self.subspace is not None and self.subspace.kets is not None:
            self.subspace.kets = orthonormalised(self.subspace.kets, "subspace", "orthonormal")

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.subspace.tensors if self.subspace else {}

    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        return space.rows(self.basis(batch, space), coherences=True)

    def basis(self, batch: Batch, space: Space) -> Tensor:
        if self.subspace is None and self.kets != space.levels:
            name = "unitary" if isinstance(self, Gate) else "A two-qubit gate"
            raise ValueError(
                f"{name} has size {self.kets}, but the system has {space.levels} levels. Pass "
                "subspace= to name the levels that the gate acts on."
                if self.kets < space.levels
                else f"{name} has size {self.kets}, but the system has only {space.levels} levels. "
                "Pass the unitary on kets, and no superoperator, also if the system has jumps."
            )
        subspace = self.subspace or Subspace(range(self.kets), "subspace")
        return batch.rows(subspace.columns(space.levels), 2)[:, None]


class Gate(_OnSubspace):
    """Apply a unitary to some levels. It is scored as the `StateTransfer` of their k kets.

    Only those kets are propagated, and leakage counts as error. The best Z angles or local gates
    are found anew for each pulse, and come back as the solution's `z_angles` or `local_gates`. That
    work grows as 3^q with q qubits.

    Args:
        unitary: `(..., k, k)`. It is stored dense, so a sparse one of over 4,096 levels is refused.
        subspace: Levels, or the orthonormal kets of a dressed basis, in the unitary's order. By
            default all levels.
        phase: `"free"` or `"fixed"` for the global phase. `"virtual-z"` also frees a rotation
            exp(iθn) after each qudit. `"local"` frees any single-qubit gates before and after a
            two-qubit gate.
        dims: For virtual Z, the levels of each qudit, the most significant first. By default a size
            of 2^q means qubits and one of 3^q qutrits, and so on for any prime. Other sizes need
            `dims`, unless `unitary` is a `Qobj` that has them.
    """

    def __init__(
        self, unitary: Any, subspace: Any = None, phase: str = "free", dims: Any = None
    ) -> None:
        self.unitary = orthonormalised(as_operator(unitary, "unitary"), "unitary", "unitary")
        self.phase = as_choice(phase, "phase", ("free", "fixed", "virtual-z", "local"))
        self.kets = self.unitary.shape[-1]
        self._set_subspace(subspace, "unitary")
        if phase == "local" and self.kets != 4:
            raise ValueError(
                f"phase='local' needs a gate on two qubits, but unitary has size {self.kets}. "
                "Use a size of 4, or phase='virtual-z'."
            )
        if phase == "virtual-z":
            self.dims = _qudits(self.kets, dims, getattr(unitary, "dims", [None])[0])
        elif dims is not None:
            raise ValueError("dims tell phase='virtual-z' what its qudits are. Drop them.")
        self.check_batches()

    def __setstate__(self, state: dict[str, Any]) -> None:
        qubits = (2,) * (state["kets"].bit_length() - 1)  # all that older pickles knew
        self.__dict__.update({"dims": qubits} | state)

    def corrected(self, found: Tensor) -> Gate:
        found = found.to(self.unitary.device)
        if self.phase == "local":  # after · W · before is the gate
            pairs = torch.einsum("...ij,...kl->...ikjl", *found.to(torch.complex128).unbind(-3))
            before, after = pairs.flatten(-4, -3).flatten(-2).unbind(-3)
            unitary = after.mH @ self.unitary @ before.mH
        elif found.shape[-1] == len(self.dims):
            unitary = rotations(found.double(), self.dims)[..., None] * self.unitary
        else:
            raise ValueError(
                f"The solution has {found.shape[-1]} Z angle(s), but the gate needs "
                f"{len(self.dims)}. Pass refit=True to fit them anew."
            )
        own = self.subspace
        return Gate(unitary, own and (own.indices or own.kets))

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {"unitary": (self.unitary, 2)} | super().tensors(time)

    def bind(self, layout: Layout) -> Objective:
        batch, space = layout.batch, layout.space
        basis, unitary = self.basis(batch, space), batch.rows(self.unitary, 2)[:, None]
        gate_space = projector_along(basis, layout)
        if self.phase == "local":
            local = LocalGates(_qubit_pair(basis, layout), to_magic(unitary[:, 0]), layout.mixture)
            return BestTerminal(local, layout.aggregate, gate_space)
        if self.phase == "virtual-z":
            check_size(self.dims, (self.kets * space.levels) ** (1 + space.mixed))
            turns = batch.cast(sampled_rotations(self.dims))
            basis, unitary = basis[:, None], turns[:, None, :, None] * unitary[:, None]
        form = _fidelity(space.rows(basis @ unitary, coherences=True), self.phase, layout)
        if self.phase == "virtual-z":
            return BestTerminal(VirtualZ.over(form, self.dims), layout.aggregate, gate_space)
        return Terminal(form, layout.aggregate, gate_space)


def _qudits(size: int, given: Any, factors: Any) -> tuple[int, ...]:
    """The levels of each qudit: as `given`, or a `Qobj`'s `factors`, or those of a prime power."""
    if given is not None:
        dims = as_indices(given)
        if not dims or min(dims) < 2 or math.prod(dims) != size:
            raise ValueError(
                f"dims must list the levels of each qudit, with the product {size}, but got "
                f"{given!r}. For a qubit and a qutrit, pass dims=(2, 3)."
            )
        return tuple(dims)
    if size.bit_count() > 1 and (dims := as_indices(factors)) and min(dims) > 1:
        return tuple(dims)
    prime = next((factor for factor in range(2, size + 1) if size % factor == 0), 0)
    if not prime or prime ** (count := round(math.log(size, prime))) != size:
        raise ValueError(
            f"phase='virtual-z' cannot tell the qudits of a unitary of size {size}. Pass their "
            "levels, as in dims=(2, 3), or use phase='free'."
        )
    return (prime,) * count


class PerfectEntangler(_OnSubspace):
    """Any two-qubit gate that can make a product state maximally entangled.

    It is scored as the nearest such `Gate`, and each system of an ensemble has its own. For a
    unitary with the Weyl coordinates c, the infidelity is 1 − cos⁴(Δ / 4), where Δ is the largest
    of 0, π/2 − c₁ − c₂, c₂ + c₃ − π/2 and c₁ − c₂ − π/2. The search for that gate starts from
    Cartan's decomposition, which is exact without leakage or decay.

    Args:
        subspace: The four levels or kets of the qubits. By default all levels.
    """

    kets, phase = 4, "free"

    def __init__(self, subspace: Any = None) -> None:
        self._set_subspace(subspace, "a two-qubit gate")

    def bind(self, layout: Layout) -> Objective:
        basis = self.basis(layout.batch, layout.space)
        form = EntanglerDistance(_qubit_pair(basis, layout))
        return Terminal(form, layout.aggregate, projector_along(basis, layout))


def _qubit_pair(basis: Tensor, layout: Layout) -> QubitPair:
    idle = layout.space.rows(basis[:1].detach(), coherences=True)
    return QubitPair(layout.space, basis, _fidelity(idle, "free", layout))


class _CostOfFinalState(Target):
    has_infidelity = False

    def __init__(self, initial: Any) -> None:
        self.initial = _States(initial, "initial")
        self.kets, self.mixed, self.phase = self.initial.count, self.initial.mixed, "free"

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {"initial": (self.initial.tensor, 2)}

    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        return self.initial.rows(batch, space)


class Expectation(_CostOfFinalState):
    """Minimise the final ⟨observable⟩, as in cooling or a reset. It has no infidelity.

    Args:
        initial: Kets, over which the expectation is summed, or a `Density`.
        observable: A Hermitian `(..., n, n)`, which may be sparse.
    """

    def __init__(self, initial: Any, observable: Any) -> None:
        super().__init__(initial)
        operator = read_operator(observable, "observable")
        self.operator = hermitian_operator(operator, "observable", "Check its entries.")
        self.initial.check_size(operator.levels, "observable")
        if self.initial.is_operator():
            raise ValueError(
                "initial is Hermitian and traceless, like an operator, but its columns would be "
                "steered as kets. Wrap it in qp.Density, or pass the identity for all levels."
            )
        self.check_batches()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "observable" in state:  # the first release pickled a dense matrix
            self.operator = DenseOperator(self.__dict__.pop("observable"))

    @property
    def observable(self) -> Tensor:
        return self.operator.dense()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return super().tensors(time) | {"observable": (self.operator.values, self.operator.axes)}

    def bind(self, layout: Layout) -> Terminal:
        form = forms.ExpectationValue(*with_spectrum(self.operator, layout))
        return Terminal(form, layout.aggregate)


class TerminalCost(_CostOfFinalState):
    """Minimise any function of the final state. It has no infidelity.

    Its Hessian in the state is dense, so prefer `Expectation` for a large system.

    Args:
        initial: Kets or a `Density`.
        fn: A torch function `fn(psi)` that returns a real number. `psi` is `(n, k)`, or the density
            matrices `(k, n, n)` if those are propagated.
        parameters: Batched or `Free` values by name, of which `fn(psi, p)` gets one member's.
    """

    has_function = True

    def __init__(
        self, initial: Any, fn: Callable[..., Any], parameters: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(initial)
        self.function = UserFunction(fn, parameters, "TerminalCost's fn", "psi")
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return super().tensors(time) | self.function.tensors()

    def bind(self, layout: Layout) -> Terminal:
        function = StateFunction.traced(self.function.bind(layout.batch), layout)
        return Terminal(forms.UserForm(function), layout.aggregate)
