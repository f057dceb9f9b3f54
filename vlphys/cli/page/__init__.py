"""The page that `vlphys demo` serves."""
