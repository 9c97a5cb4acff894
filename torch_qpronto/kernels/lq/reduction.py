"""The LQ problem on the span of P given steps V, by their responses Z_j (D, P).

Its Hessian is Vᵀ Y + Yᵀ V + Σ_j Z_jᵀ Q_j Z_j + Z_Nᵀ P Z_N, with Y_j = ½ R_j V_j + S_j Z_j.
"""

from typing import Any

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.small import Array, assign, clear, multiply
from torch_qpronto.kernels.vectors import STRIP, row_of


@kernel(_nrt=False)
def reduce(dynamics: Any, hessian: Any, steps: Array, spare: Array, results: Any) -> None:
    """`hessian` is (R, Q, S), `steps` V (members, N, m, P), and `results` (Y, Σ ZᵀQZ, Z_N).

    `spare` is like one Z. A step costs nothing on the samples before it begins.
    """
    (inputs, transitions), (control, state, cross) = dynamics, hessian
    halves, along, reach = results
    _, samples, count, size = inputs.shape
    for member in range(len(inputs)):
        z, begun = reach[member], 0
        for r in range(size):
            clear(z[r])
        for j in range(samples):
            own, y = row_of(steps, member)[j], halves[member, j]
            multiply(y, 0, 0.5, row_of(row_of(control, member), j), own)
            if len(cross):
                multiply(y[:, :begun], 1, 1, cross[member, j], z[:, :begun])
            if len(transitions):
                width = transitions.shape[3]
                for top in range(0, size, width):
                    step = transitions[member, j, top * transitions.shape[2] // size]
                    multiply(spare[:width, :begun], 0, 1, step.T, z[top : top + width, :begun])
                    for r in range(width):
                        assign(z[top + r, :begun], 1.0, spare[r, :begun])
            first, last = own.shape[1], 0
            for a in range(count):
                for p in range(own.shape[1]):
                    if own[a, p]:
                        first, last = min(first, p - p % STRIP), max(last, p - p % STRIP + STRIP)
            multiply(z[:, first:last], 1, 1, inputs[member, j].T, own[:, first:last])
            begun = max(begun, last)
            if len(state):
                blocks = row_of(state, member)[j + 1]
                width = blocks.shape[1]
                for group in range(len(blocks)):
                    rows = slice(group * width, (group + 1) * width)
                    multiply(spare[rows, :begun], 0, 1, blocks[group], z[rows, :begun])
                multiply(along[member, :begun, :begun], 1, 1, z[:, :begun].T, spare[:, :begun])
