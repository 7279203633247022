"""The load generator of `zigzag bench` and of the benchmarks."""
