"""The counter of calls and waits, on code whose behaviour on CUDA is documented."""

import numpy as np
import pytest
import torch
from counting import Counter

CASES = {
    "arithmetic": (lambda x: torch.where(x > 0, 2 * x, 0.0).sum(), 0),
    "indices": (lambda x: x[x.argsort()], 0),
    "item": (lambda x: x[0].item(), 1),
    "condition": (lambda x: bool((x > 0).any()), 1),
    "list": (lambda x: x.tolist(), 1),
    "nonzero": (lambda x: x.nonzero(), 1),
    "mask": (lambda x: x[x > 0], 1),
    "listed indices": (lambda x: x[[0, 1]], 1),
    "constants": (lambda x: x.new_tensor([1.0, 2.0]).to(x), 1),
    "scalar": (lambda x: torch.tensor(1.0, device=x.device), 1),
    "array": (lambda x: torch.from_numpy(np.ones(3)).to(x).to(x), 1),
    "checked": (lambda x: torch.linalg.cholesky(torch.diag(x + 1)), 1),
    "unchecked": (lambda x: torch.linalg.cholesky_ex(torch.diag(x + 1)), 0),
}


@pytest.mark.parametrize("inference", [False, True])
def test_waits_are_counted_once(inference):
    found = {}
    for name, (function, _) in CASES.items():
        with torch.inference_mode(inference):
            values = torch.arange(3.0, dtype=torch.float64)
            with Counter() as counter:
                function(values)
        found[name] = counter.waits
    assert found == {name: waits for name, (_, waits) in CASES.items()}


def test_views_are_calls_but_not_launches():
    values = torch.ones(4)
    with Counter() as counter:
        values.view(2, 2).exp().sum()
    assert (counter.calls, counter.launches) == (3, 2)
