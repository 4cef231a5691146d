"""Tissue classes and fractions, from a T1w or from R1."""
