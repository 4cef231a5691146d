"""The relaxed signal M0, and relaxation rates."""
