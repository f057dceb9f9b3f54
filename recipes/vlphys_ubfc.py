"""Train VL-phys without labels on UBFC-rPPG.

accelerate launch recipes/vlphys_ubfc.py                              # generated video and the tiny backbone
accelerate launch recipes/vlphys_ubfc.py --data DIR                   # pretrained ViT-B/16 and BERT
accelerate launch recipes/vlphys_ubfc.py --data DIR --backbone tiny   # no download, no GPU
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_ubfc")
