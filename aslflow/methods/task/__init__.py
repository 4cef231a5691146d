"""Task activation: paradigms, the linear model and the responses."""
