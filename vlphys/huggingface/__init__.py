"""What makes `AutoModel`, `AutoProcessor` and `transformers.pipeline` know vlphys. `import vlphys` sets it up."""
