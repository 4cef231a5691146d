"""Fitting a model to several timings, in all voxels at once."""
