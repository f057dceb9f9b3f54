"""PyTorch building blocks: layers, spectra, losses and augmentation."""
