"""Many recordings at once: finding them, keeping their results, and the report."""
