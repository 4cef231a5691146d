"""Raw files in, one checked description of each run out."""
