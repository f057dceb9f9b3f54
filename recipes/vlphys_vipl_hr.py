"""Train VL-phys without labels on VIPL-HR, in its five folds; `--fold N` runs one.

accelerate launch recipes/vlphys_vipl_hr.py --data DIR
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_vipl_hr", data=..., layout="vipl-hr", folds=5, num_train_epochs=200)
