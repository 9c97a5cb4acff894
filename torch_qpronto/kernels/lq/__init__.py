"""The algebra of `linalg.lq`, one member after the other.

Arrays are contiguous doubles whose first axis counts members, and has length one if all share
them. An array that is absent has no members. A (members, N, systems, w, w) acts on each row of
width w in its system's part of a state.
"""
