"""Seeded, everyday corruptions of any video, for scoring. Training uses none of them."""
