"""Head motion: detecting it, and realigning."""
