"""Measurements of the store. Run each as `python -m benchmarks.<name>`."""
