"""From a video file to aligned face crops. Nothing here imports transformers."""
