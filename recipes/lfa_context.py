"""Pretrain LFA for the context view, which VL-phys uses by default. With no flags this makes the bundled module.

accelerate launch recipes/lfa_context.py                             # simulated recordings
accelerate launch recipes/lfa_context.py --data DIR --simulated 0    # real video instead
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe("lfa", run_name="lfa_context", view="context", simulated=500)
