"""The step link: make one graph of segments, soma candidates and plausible links, with a probability on each."""
