"""Figures, pages and the methods paragraph."""

__all__: list[str] = []
