"""Fitting the confidence model. Measuring reads only the file that this writes."""
