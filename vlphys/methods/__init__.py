"""The methods, a folder each. Importing this package registers them, with `AutoModel` too."""

from . import gideon_stent, lfa, lfa_rea, lstc, slf_rpm, vlphys  # noqa: F401
