"""Measures of whether a map can be used."""
