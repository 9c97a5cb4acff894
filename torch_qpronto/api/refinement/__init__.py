"""Check each result on a finer grid, and go on from there until its figures stand still."""
