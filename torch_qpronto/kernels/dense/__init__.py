"""Propagation of small systems by X = G₀ + Σ w_c G_c, and its derivatives.

States are real rows x of width w, and a piece takes x to x exp(X). Each lane of a vector holds
another sample, so one pulse fills the vectors. Sizes and patterns are values, never types.
"""
