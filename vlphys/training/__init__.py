"""One transformers Trainer for every method, and the run folder that it fills."""
