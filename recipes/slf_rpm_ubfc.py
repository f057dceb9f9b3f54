"""Pretrain SLF-RPM without labels on UBFC-rPPG, then evaluate it linearly and fine-tune it with labels.

accelerate launch recipes/slf_rpm_ubfc.py                             # generated video and the small preset
accelerate launch recipes/slf_rpm_ubfc.py --data DIR --preset paper   # the published sizes; needs a GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("slf_rpm", run_name="slf_rpm_ubfc")
