"""Finding one face, and following it and its torso through a video."""
