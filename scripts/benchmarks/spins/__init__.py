"""Large ensembles of spins-1/2, and the specialist that is written for nothing else."""
