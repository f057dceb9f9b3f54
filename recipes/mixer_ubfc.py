"""Train the mixer, which has no encoder, without labels on UBFC-rPPG. With no --data it uses generated video.

accelerate launch recipes/mixer_ubfc.py --data DIR
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("mixer", run_name="mixer_ubfc")
