"""BIDS datasets with a known truth. The signal is integrated step by step, with no formula from `methods`."""

from aslflow.simulate.experiments import EXPERIMENTS, simulate

__all__ = ["EXPERIMENTS", "simulate"]
