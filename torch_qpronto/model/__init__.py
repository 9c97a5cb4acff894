"""Systems, targets, costs, constraints and problems: immutable, and validated once."""
