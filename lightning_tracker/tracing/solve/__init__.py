"""The step solve: answer the mode's question on the graph, and make a `Trace` of it. No pixel is read."""
