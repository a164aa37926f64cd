"""The scripts behind docs/results.md: speed, seams and corrections. Accuracy comes from the command `benchmark`."""
