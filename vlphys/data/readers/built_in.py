"""The layouts that come with vlphys."""

from . import (
    arrays,
    binghamton,
    biosemi,
    cohface,
    ibvp,
    lgi,
    mcd,
    own_data,
    physdrive,
    physrecorder,
    pure,
    register_reader,
    ubfc,
    vipl,
    vitalvideos,
)

BUILT_IN = {
    "ubfc": ubfc.read_ubfc,
    "pure": pure.read_pure,
    "vipl-hr": vipl.read_vipl,
    "vipl-hr-v2": vipl.read_vipl_v2,
    "mahnob-hci": biosemi.read_mahnob,
    "deap": biosemi.read_deap,
    "bp4d": binghamton.read_bp4d,
    "v4v": binghamton.read_v4v,
    "mmse-hr": binghamton.read_mmse,
    "mmpd": arrays.read_mmpd,
    "ubfc-phys": ubfc.read_ubfc_phys,
    "cohface": cohface.read_cohface,
    "scamps": arrays.read_scamps,
    "ibvp": ibvp.read_ibvp,
    "mcd-rppg": mcd.read_mcd,
    "rlap": physrecorder.read_rlap,
    "sums": physrecorder.read_sums,
    "physdrive": physdrive.read_physdrive,
    "vitalvideos": vitalvideos.read_vitalvideos,
    "lgi-ppgi": lgi.read_lgi,
    "folder": own_data.read_folder,
}
for _name, _read in BUILT_IN.items():
    register_reader(_name, _read)
