"""The mode `auto` on an image of any size: all that needs pixels is done block by block, by any number of workers."""
