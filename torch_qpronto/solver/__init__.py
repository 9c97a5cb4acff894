"""One iteration of Q-PRONTO. Start reading in `iteration`.

| In the paper, or a textbook | Here |
|---|---|
| The trajectory ξ = (x, u) | `Trajectory`, with `states` and `controls` |
| Integrating the dynamics | `Engine.rollout` |
| The direction ζ = (z, v) | `response` and `step` |
| The regulator K, and the projection P | `Feedback`, and its `project` |
| The LQ subproblem | `LQModel` |
| −Dg, the squared Newton decrement | `dg`, or `decrement` |
| The step size σ | `size` |
| The Levenberg–Marquardt parameter λ | `damping`, and `shift` once it is raised |
| The barrier parameter μ | The barrier's `weight` |
| An inequality constraint c ≤ 0 | A `Limit` |
| An input that equal bounds fix | A pin |

A member is one start of one problem. The ledger holds each member's scalars. A member is `fresh`
until it has been evaluated on its grid, and `rough` while single precision suffices for it.
"""
