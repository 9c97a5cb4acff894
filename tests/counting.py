"""Count on the CPU what holds a GPU back: calls of torch, and the host's waits for the device."""

from contextlib import ExitStack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

# Operators that give the host a value, size their result by values, or check LAPACK's status.
WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "nonzero_numpy", "argwhere", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "linalg_cholesky", "linalg_inv", "linalg_solve", "linalg_lu_factor"),
    *("_linalg_eigh", "linalg_eigh", "linalg_eigvalsh", "linalg_eig", "linalg_matrix_exp"),
    *("_linalg_svd", "linalg_svd", "linalg_svdvals", "linalg_lstsq", "linalg_pinv"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
DOWNLOADS = {"tolist", "numpy", "cpu", "__array__"}
FROM_DATA = {"tensor", "as_tensor", "asarray"}


class Counter:
    """Within `with Counter() as counter`, and in this thread:

    `calls` counts torch's operators, views included, and `launches` those that are not views.
    `waits` counts what would synchronise on CUDA, if every tensor were there: reading values, and
    blocking copies of Python's or NumPy's data to the device.
    """

    def __init__(self):
        self.calls = self.launches = self.waits = 0
        self.on_host = WeakIdKeyDictionary()  # tensors that were made from data

    def __enter__(self):
        self.modes = ExitStack()
        self.modes.enter_context(_Functions(self))
        self.modes.enter_context(_Operators(self))
        return self

    def __exit__(self, *error):
        self.modes.close()

    def called(self, operator, arguments, keywords, result):
        self.calls += 1
        self.launches += not operator.is_view
        if operator.overloadpacket.__name__ == "lift_fresh":
            self.on_host[result] = True
        if _operator_waits(operator, arguments, keywords):
            self.waited()

    def waited(self):
        self.waits += 1


class _Operators(TorchDispatchMode):
    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        result = operator(*arguments, **(keywords or {}))
        self.counter.called(operator, arguments, keywords or {}, result)
        return result


class _Functions(TorchFunctionMode):
    """Sees the copies between host and device, for which the CPU needs no operator."""

    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = getattr(function, "__name__", ""), keywords or {}
        result = function(*arguments, **keywords)
        if name in DOWNLOADS and arguments[0] not in self.counter.on_host:
            self.counter.waited()
        elif _uploads(name, arguments, keywords, self.counter.on_host):
            self.counter.waited()
            if name in (*FROM_DATA, "new_tensor"):
                self.counter.on_host.pop(result, None)
            elif name == "to" and result is arguments[0]:
                return result.detach()  # stands for the copy on the device
        return result


def _operator_waits(operator, arguments, keywords):
    name = operator.overloadpacket.__name__
    if name in INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    if name == "repeat_interleave":
        return operator._overloadname != "self_int" and keywords.get("output_size") is None
    return name in WAITING or (name == "where" and len(arguments) == 1)


def _uploads(name, arguments, keywords, on_host):
    if name in FROM_DATA:
        return not torch.is_tensor(arguments[0]) and keywords.get("device") is not None
    if name == "new_tensor":
        return not torch.is_tensor(arguments[1])
    if name == "to":
        places = (*arguments[1:], *keywords.values())
        moves = any(isinstance(place, torch.Tensor | torch.device | str) for place in places)
        return moves and arguments[0] in on_host and not keywords.get("non_blocking")
    if name in ("__getitem__", "__setitem__"):
        indices = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
        return any(isinstance(index, list) for index in indices)
    return False
