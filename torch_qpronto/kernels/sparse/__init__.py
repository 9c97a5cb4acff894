"""exp(G) x and its derivatives, for a real sparse G = Σ w_a G_a, without forming exp(G)."""
