"""Errors, files, the Hub, worker processes and strict loading of weights. Every other folder may use these."""
