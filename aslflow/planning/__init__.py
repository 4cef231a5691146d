"""Every decision about an analysis, made once: its model, M0, constants, doubts, destinations and resources."""
