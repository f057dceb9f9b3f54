"""Signal code: filters, spectra and heart rate. Nothing here imports transformers."""
