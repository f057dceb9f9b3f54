"""Train TS-CAN, with labels, on UBFC-rPPG.

accelerate launch recipes/tscan_ubfc.py                             # generated video and the small preset
accelerate launch recipes/tscan_ubfc.py --data DIR --preset paper   # the published sizes; needs a GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("tscan", run_name="tscan_ubfc")
