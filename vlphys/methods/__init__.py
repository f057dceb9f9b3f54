"""The methods, a folder each. Importing this package registers them, with `AutoModel` too."""

from . import (  # noqa: F401
    contrast_phys,
    gideon_stent,
    lfa,
    lfa_rea,
    lstc,
    mixer,
    physformer,
    physnet,
    sinc,
    slf_rpm,
    tscan,
    vlphys,
)
