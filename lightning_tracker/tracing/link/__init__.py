"""Step 3: make one graph of strands, bodies and plausible links, with a probability on each."""
