"""Train VL-phys without labels on UBFC-rPPG.

accelerate launch recipes/vlphys_ubfc.py                # a trial: DINOv2-S and MiniLM on generated video
accelerate launch recipes/vlphys_ubfc.py --data DIR     # the same encoders on the dataset
accelerate launch recipes/vlphys_ubfc.py --data DIR --backbone google/vit-base-patch16-224     # ViT-B/16 and BERT
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_ubfc")
