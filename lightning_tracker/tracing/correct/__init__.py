"""Step 5, if there are corrections: the graph is changed as they say, and chosen on anew."""
