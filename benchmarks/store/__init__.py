"""The whole store beside its peers. `python -m benchmarks.store --help` tells how to run it."""
