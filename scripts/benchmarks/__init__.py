"""The benchmark behind `scripts/benchmark`. docs/benchmarks.md explains its method."""
