"""Derivative datasets: writing ours whole, and reading results back."""
