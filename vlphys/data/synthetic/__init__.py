"""Made-up data with a known pulse: traces, and videos of a face."""
