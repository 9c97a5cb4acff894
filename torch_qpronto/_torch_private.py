"""All that the package needs of torch's private names.

Each is looked up when it is used, so a torch that moves one breaks only the feature that needs it.
"""

from typing import Any

import torch
from torch import Tensor


def library_path() -> str:
    """The extension module, through which torch's own OpenMP and MKL can be reached."""
    return torch._C.__file__


def is_transforming() -> bool:
    """Whether a transform of `torch.func` is active."""
    return torch._C._are_functorch_transforms_active()


def transform_level() -> int | None:
    """That of the innermost active transform."""
    return torch._C._functorch.maybe_current_level()


def forward_mode_levels() -> list[int]:
    functorch = torch._C._functorch
    stack = functorch.get_interpreter_stack() or ()
    return [each.level() for each in stack if each.key() == functorch.TransformType.Jvp]


def has_dual_level() -> bool:
    """Whether `torch.autograd.forward_ad` is active."""
    return torch.autograd.forward_ad._current_level >= 0


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it belongs to a transform."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def unwrapped(tensor: Tensor) -> tuple[int, Tensor]:
    """The level of a wrapped tensor's transform, and the tensor beneath it."""
    return torch._C._functorch.maybe_get_level(tensor), torch._C._functorch.get_unwrapped(tensor)


def is_batched(gradient: Any) -> bool:
    """Whether it stands for several, as in `torch.autograd.grad(..., is_grads_batched=True)`."""
    functorch = torch._C._functorch
    return functorch.is_legacy_batchedtensor(gradient) or functorch.is_batchedtensor(gradient)


def tree_leaves(tree: Any) -> list[Any]:
    """What nested lists, tuples and dicts hold."""
    from torch.utils import _pytree

    return _pytree.tree_leaves(tree)
