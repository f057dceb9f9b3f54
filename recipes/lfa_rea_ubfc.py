"""Train LFA jointly with local rPPG experts, without labels, on UBFC-rPPG.

accelerate launch recipes/lfa_rea_ubfc.py                             # generated video and the small preset
accelerate launch recipes/lfa_rea_ubfc.py --data DIR --preset paper   # the published sizes; needs a GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("lfa_rea", run_name="lfa_rea_ubfc")
