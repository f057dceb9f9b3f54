"""Make the bundled model: the tiny backbone on simulated traces and their planted pulses, free of any dataset's terms.

accelerate launch recipes/vlphys_bundled.py
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe(
        "vlphys",
        run_name="vlphys_bundled",
        backbone="tiny",
        simulated=500,
        simulated_hardships=True,
        labelled_fraction=1.0,
        pearson_weight=3.0,
        text=False,
        negatives="resample",
        num_negatives=1,
        max_steps=1500,
    )
