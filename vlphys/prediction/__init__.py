"""From a face to its pulse, with NumPy alone: a network is handed in as a function, or read from an ONNX file."""
