"""The papers' protocols as data, and the running of their tables."""
