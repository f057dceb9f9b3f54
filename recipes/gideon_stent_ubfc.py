"""Train Gideon and Stent's PhysNet, without labels, on UBFC-rPPG.

accelerate launch recipes/gideon_stent_ubfc.py                             # generated video and the small preset
accelerate launch recipes/gideon_stent_ubfc.py --data DIR --preset paper   # the published sizes; needs a GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("gideon_stent", run_name="gideon_stent_ubfc")
