"""Flow at the pace of the images, and the removal of its lag."""
