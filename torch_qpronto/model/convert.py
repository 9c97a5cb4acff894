"""Turn what users pass into checked double-precision tensors, keeping their gradients."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
COMPUTED_ROUNDING = 1e-6  # of the largest entry: what single-precision arithmetic leaves


def as_tensor(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    """A float64 or complex128 copy of a tensor, array, sparse matrix, `Qobj` or nested list."""
    refuse_superspace(value, name)
    try:
        tensor = _convert(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers with rows of equal length, but got "
            f"{type(value).__name__} ({error}). {_remedy(value, name)}"
        ) from None
    if tensor.is_meta:
        raise ValueError(f"{name} is a meta tensor, which has no values. Make it on a real device.")
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}. Give it entries.")
    if tensor.isnan().any() if infinite else not tensor.isfinite().all():
        kinds = "NaN" if infinite else "NaN or infinity"
        first = (tensor.isnan() if infinite else ~tensor.isfinite()).nonzero()[0].tolist()
        place = f", first in row {first[0]}, at {first}" if first else ""
        raise ValueError(
            f"{name} contains {kinds}{place}. Replace those entries with finite numbers."
        )
    return tensor


def refuse_superspace(value: Any, name: str) -> None:
    """QuTiP's superoperators and vectorised states would pass for those of n² levels."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    kind = getattr(value, "type", None) if is_qobj(value) else None
    if kind == "super":
        remedy = (
            "Pass H, with the collapse operators as jumps=, or let System.from_qutip take it apart"
        )
        if name == "unitary":
            remedy = "Pass the unitary itself, which is qutip.to_kraus(superoperator)[0]"
        raise ValueError(
            f"{name} is a superoperator, such as a Liouvillian. {remedy}. To have only its numbers "
            "read, pass .full()."
        )
    if kind in ("operator-ket", "operator-bra"):
        raise ValueError(
            f"{name} is a vectorised density matrix. Pass "
            "qp.Density(qutip.vector_to_operator(state))."
        )


def _remedy(value: Any, name: str) -> str:
    items = value if isinstance(value, list | tuple) else [value]
    if name.startswith(("drift", "operators")) and any(map(is_function, items)):
        return "Put what depends on t into coefficients=, or use System.from_function."
    if name in ("guess", "controls"):
        return "Pass one array, function of t, Solution or Pulse; qp.Pulse.load opens a file."
    return "Pass a tensor, NumPy array, Qobj or nested list."


def is_function(value: Any) -> bool:
    return callable(value) and not is_qobj(value)


def is_qobj(value: Any) -> bool:
    return hasattr(value, "full")


def _convert(value: Any) -> Tensor:
    value = getattr(value, "per_problem", value)
    if isinstance(value, Tensor):
        dense = value.to_dense() if value.layout != torch.strided else value
        dense = dense.to(precise_device(dense.device))
        return dense.to(torch.complex128 if dense.is_complex() else torch.float64, copy=True)
    if isinstance(value, np.ndarray) and value.dtype == object:  # of `Qobj`s, say
        value = value.tolist()
    if isinstance(value, Number) and not _is_plain(value):  # a fraction, say
        value = float(value) if isinstance(value, Real) else complex(value)  # type: ignore[call-overload]
    if isinstance(value, list | tuple) and not _is_plain(value):
        parts = [_convert(item) for item in value]
        device = common_device(parts)
        return torch.stack([part.to(device) for part in parts])
    for method in ("full", "toarray"):  # QuTiP, SciPy
        if callable(getattr(value, method, None)):
            value = getattr(value, method)()
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError("its entries are not numbers")
    return torch.from_numpy(
        np.array(array, complex if array.dtype.kind == "c" else float, order="C")
    )


def _is_plain(value: Any) -> bool:
    if type(value) is float:  # as thousands of a function's values are
        return True
    if isinstance(value, (list, tuple)):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype != object
    return isinstance(value, int | float | complex | np.generic)


def as_real_tensor(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    tensor = as_tensor(value, name, infinite=infinite)
    if not tensor.is_complex():
        return tensor.contiguous()
    if not is_nearly_real(tensor):
        raise ValueError(f"{name} must be real, but has an imaginary part. Pass its real part.")
    return tensor.real.contiguous()


def is_nearly_real(tensor: Tensor) -> bool:
    """Whether rounding explains the imaginary parts. NaN is left to other checks."""
    if not tensor.is_complex():
        return True
    largest = tensor.detach().abs().nan_to_num(0.0, 0.0).max()
    return not (tensor.imag.abs() > COMPUTED_ROUNDING * largest).any()


def as_scalar(value: Any) -> Any:
    """The Python number in a tensor or array without axes. Anything else passes through."""
    return value.item() if getattr(value, "ndim", 1) == 0 and hasattr(value, "item") else value


def as_count(value: Any, name: str, least: int = 1) -> int:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} must be an integer, but got {value!r}. Pass an int.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}. Raise it.")
    return int(value)


def as_number(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite number above zero, or at zero if `zero` allows it."""
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, (float, Real)):
        raise TypeError(f"{name} must be a number, but got {value!r}. Pass a float.")
    number = float(value)
    if not 0 <= number < float("inf") or (number == 0 and not zero):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, but got {value}. Change it.")
    return number


def as_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices))
    remedy = suggest(value, choices) or " Choose one of them."
    raise ValueError(f"{name} must be one of {listed}, but got {value!r}.{remedy}")


def suggest(value: Any, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(value), list(choices), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def as_items(
    value: Any, name: str, kind: type, examples: str, remedy: str = "Pass a list of them."
) -> tuple[Any, ...]:
    """A tuple of `kind`, from one of them, a sequence or `None`."""
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    for item in items:
        if not isinstance(item, kind):
            hint = "Call it to make one." if isinstance(item, type) else remedy
            raise TypeError(
                f"{name} must hold objects such as {examples}, but got {item!r}. {hint}"
            )
    return items


def broadcast_batches(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """The batch shape that the named shapes broadcast to."""
    try:
        return np.broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(
            f"The batch axes do not broadcast: {listed}. Give them equal sizes, or insert axes of "
            "size 1 to sweep every combination."
        ) from None


def common_device(tensors: Iterable[Tensor]) -> torch.device:
    """The first accelerator that holds one of `tensors`, or else the CPU."""
    return next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), CPU)


def precise_device(device: torch.device) -> torch.device:
    """Where double-precision work for `device` is done: Apple's GPUs have no float64."""
    return CPU if device.type == "mps" else device
