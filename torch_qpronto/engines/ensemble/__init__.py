"""Large ensembles: the exact gradient of all systems, and the curvature of a few."""
