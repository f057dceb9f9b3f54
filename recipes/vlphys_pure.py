"""Train VL-phys without labels on PURE, on its usual split.

accelerate launch recipes/vlphys_pure.py --data DIR
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("vlphys", run_name="vlphys_pure", data=..., layout="pure")
