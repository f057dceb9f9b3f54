"""Train Contrast-Phys, without labels or with some (--labelled_fraction), on UBFC-rPPG.

accelerate launch recipes/contrast_phys_ubfc.py                             # generated video and the small preset
accelerate launch recipes/contrast_phys_ubfc.py --data DIR --preset paper   # the published sizes; needs a GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("contrast_phys", run_name="contrast_phys_ubfc")
