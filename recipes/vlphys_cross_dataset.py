"""Train VL-phys without labels on one dataset, and test it on another.

The paper's four runs are MMVS to UBFC-rPPG, PURE to UBFC-rPPG, and each of them the other way round.

    accelerate launch recipes/vlphys_cross_dataset.py --data PURE_DIR --eval_data UBFC_DIR
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_cross_dataset", data=..., eval_data=...)
