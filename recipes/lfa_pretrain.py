"""Pretrain learnable frequency augmentation without labels. With no flags this makes the bundled module.

accelerate launch recipes/lfa_pretrain.py                             # simulated crops
accelerate launch recipes/lfa_pretrain.py --data DIR --simulated 0    # real video instead
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("lfa", run_name="lfa", simulated=500)
