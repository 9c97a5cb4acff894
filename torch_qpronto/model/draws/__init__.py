"""NumPy's normal random numbers, for many starts at once and on any device."""
