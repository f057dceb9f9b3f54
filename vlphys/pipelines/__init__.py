"""From a video, a stream or a whole study to its results, with any model."""
