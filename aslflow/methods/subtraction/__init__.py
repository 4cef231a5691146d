"""From label and control images to mean differences."""
