"""Users' own classes of costs and limits, whose results are checked before a kernel reads them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_qpronto.model.expansion import Expansion, RunningTerm


def is_foreign(part: object) -> bool:
    """Whether its class is a user's own."""
    return not type(part).__module__.startswith("torch_qpronto.")


@dataclass(frozen=True)
class CheckedTerm:
    term: RunningTerm

    @property
    def never_negative(self) -> bool:
        return self.term.never_negative

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        value = self.term.value(controls, states)
        if value.numel() != len(controls):
            raise ValueError(
                f"{type(self.term).__name__}.value must return one number for each of the "
                f"{len(controls)} members, but its shape is {tuple(value.shape)}. Sum over all "
                "axes but the first."
            )
        return value.reshape(len(controls))

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        return checked(self.term.expand(controls, states), self.term, controls, states)


def checked_term(term: RunningTerm) -> RunningTerm:
    return CheckedTerm(term) if is_foreign(term) else term


def checked(expansion: Expansion, part: object, controls: Tensor, states: Tensor) -> Expansion:
    """The `expansion` of a foreign `part`, with each field broadcast to its whole shape."""
    if not is_foreign(part):
        return expansion
    (members, values, inputs), nodes = controls.shape, states.shape[1]
    size = states.shape[2:].numel() * (1 + states.is_complex())
    state, cross = expansion.state, expansion.cross
    system, row = size // states.shape[2], size // states.shape[2:4].numel()
    width = state.shape[-1] if state is not None and state.ndim else row
    if not width or system % width or width % row:
        width = system  # a block must hold whole rows of one system, so this one will be refused
    sides = cross.shape[2] if cross is not None and cross.ndim == 5 else 2
    shapes = {
        "control_gradient": (members, values, inputs),
        "state_gradient": (members, nodes, size),
        "control": (members, values, inputs, inputs),
        "state": (members, nodes, size // width, width, width),
        "cross": (members, values, sides, inputs, size),
        "link": (members, values - 1, inputs),
    }
    fields = {}
    for name, shape in shapes.items():
        if (field := getattr(expansion, name)) is None:
            continue
        lengths = zip(field.shape[::-1], shape[::-1], strict=False)
        fits = field.ndim <= len(shape) and all(own in (1, whole) for own, whole in lengths)
        if field.is_complex() or not fits:
            raise ValueError(
                f"{type(part).__name__}.expand must return a real {name} that broadcasts to "
                f"{shape}, but it is {field.dtype} of shape {tuple(field.shape)}. See Expansion "
                "for the axes."
            )
        fields[name] = field.to(controls).expand(shape)
    convex = expansion.convexified and checked(expansion.convexified, part, controls, states)
    return replace(expansion, **fields, convexified=convex)
