"""The scripts behind the four papers' tables."""
