"""Recordings, splits, the crop cache, training clips and generated data."""
