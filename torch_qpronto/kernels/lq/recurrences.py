"""The linear dynamics z_{j+1} = z_j A_j + v_j B_j, forward and backward."""

from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.small import Array, add, assign, clear, dot, multiply
from torch_qpronto.kernels.vectors import row_of


@subroutine
def carry(transitions: Array, old: Array, new: Array) -> None:
    """new = old A, for one step's A."""
    width = transitions.shape[1]
    rows = len(old) // (width * len(transitions))
    for top in range(0, len(old), width):
        matrix, target = transitions[top // (width * rows)], new[top : top + width]
        clear(target)
        for q in range(width):
            add(target, old[top + q], matrix[q])


@subroutine
def carry_back(transitions: Array, old: Array, new: Array) -> None:
    """new = old Aᵀ."""
    width = transitions.shape[1]
    rows = len(old) // (width * len(transitions))
    for top in range(0, len(old), width):
        matrix, source = transitions[top // (width * rows)], old[top : top + width]
        for q in range(width):
            new[top + q] = dot(matrix[q], source)


@kernel(_nrt=False)
def respond(inputs: Array, transitions: Array, steps: Array, states: Array) -> None:
    """states (members, N + 1, D), from z_0 = 0."""
    for member in range(len(states)):
        own, z = row_of(inputs, member), states[member]
        clear(z[0])
        for j in range(len(own)):
            if len(transitions):
                carry(row_of(transitions, member)[j], z[j], z[j + 1])
            else:
                assign(z[j + 1], 1.0, z[j])
            for a in range(own.shape[1]):
                add(z[j + 1], steps[member, j, a], own[j, a])


@kernel(_nrt=False)
def accumulate_costates(transitions: Array, sources: Array, costates: Array) -> None:
    """χ_j = χ_{j+1} A_jᵀ + q_j. The `sources` q are those of the last nodes, and zero before."""
    for member in range(len(costates)):
        chi, q = costates[member], row_of(sources, member)
        first = len(chi) - len(q)
        assign(chi[len(chi) - 1], 1.0, q[len(q) - 1])
        for j in range(len(chi) - 2, -1, -1):
            if len(transitions):
                carry_back(row_of(transitions, member)[j], chi[j + 1], chi[j])
            else:
                assign(chi[j], 1.0, chi[j + 1])
            if j >= first:
                add(chi[j], 1.0, q[j - first])


@kernel(_nrt=False)
def read_out(inputs: Array, costates: Array, gradient: Array, strengths: Array) -> None:
    """γ_j = χ_{j+1} B_jᵀ, or Σ_j ‖B_j‖²: whichever result is there."""
    members, samples, count, _ = inputs.shape
    for member in range(members):
        for j in range(samples):
            for a in range(count):
                own = inputs[member, j, a]
                if len(gradient):
                    gradient[member, j, a] = dot(own, row_of(costates[member], j + 1))
                else:
                    strengths[member, a] += dot(own, own)


@kernel(_nrt=False)
def carry_to_end(inputs: Array, transitions: Array, products: Array, effects: Array) -> None:
    """B_j A_{j+1} … A_{N−1}, with rows as (members, N, m, systems, rows, w).

    `products` (2, w, w) is scratch.
    """
    members, samples, count, systems, _, width = effects.shape
    for member in range(members):
        for system in range(systems):
            for r in range(width):
                clear(products[samples % 2, r])
                products[samples % 2, r, r] = 1
            for j in range(samples - 1, -1, -1):
                later, step = products[1 - j % 2], transitions[member, j, system]
                for a in range(count):
                    multiply(
                        effects[member, j, a, system], 0, 1, inputs[member, j, a, system], later
                    )
                multiply(products[j % 2], 0, 1, step, later)
