"""The scripts behind docs/results.md: accuracy and speed."""
