"""From files, cameras and arrays to timed frames."""
