"""Finding the brain in ASL and M0 images."""
