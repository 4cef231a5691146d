"""Susceptibility distortion: estimating the off-resonance field, and undoing its shifts."""
