"""Step 1: mark all that might be a fibre or a soma, and cut the ridges into pieces."""
