"""Signal processing in NumPy alone: filters, spectra, rate tracking and the classical methods."""
