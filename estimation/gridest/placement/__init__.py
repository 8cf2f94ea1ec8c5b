"""Where PMUs should go."""
