"""Running long work: batches of images, worker processes, progress and memory."""
