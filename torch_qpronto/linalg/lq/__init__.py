"""The linear-quadratic problem of each iteration, and the ways to solve it."""
