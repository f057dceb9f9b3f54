"""What a model sees of each frame. Each view is one object, and no other code asks which it has."""
