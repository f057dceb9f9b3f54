"""Make the bundled model: the tiny backbone on simulated traces and their planted pulses, free of any dataset's terms.

accelerate launch recipes/vlphys_bundled.py
vlphys export runs/vlphys_bundled runs/vlphys_bundled/model.onnx
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe(
        "vlphys",
        run_name="vlphys_bundled",
        backbone="tiny",
        simulated=4000,
        simulated_hardships=True,
        labelled_fraction=1.0,
        text=False,
        fc_weight=0.0,
        fr_weight=0.0,
        equivariance_weight=0.0,
        band_weight=0.0,
        max_speed=1.0,
        negatives="resample",
        per_device_train_batch_size=32,
        learning_rate=3e-3,
        max_steps=6000,
    )
