"""Scores against a contact sensor, and their plots."""
