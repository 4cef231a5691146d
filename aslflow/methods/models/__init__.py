"""The models from label to flow."""
