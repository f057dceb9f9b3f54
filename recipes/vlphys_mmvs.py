"""Train VL-phys without labels on MMVS, which has no public layout and comes in through a manifest (docs/data.md).

accelerate launch recipes/vlphys_mmvs.py --data DIR/manifest.csv
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_mmvs", data=...)
