"""Step 2: agents centre each piece to a fraction of a pixel, and walk on from both its ends."""
