"""The methods to compare with, a file each. Importing this package registers every built-in method."""

from .. import vl  # noqa: F401
from . import (  # noqa: F401
    contrast_phys,
    gideon_stent,
    lfa_rea,
    lstc,
    mixer,
    physformer,
    physnet,
    sinc,
    slf_rpm,
    tscan,
)
