"""What all methods share: base classes, settings, the registry, loading, adapters, the card and export."""
