"""Train the model `simulated` on simulated traces and rendered videos alone, so that no dataset's terms apply to it.

accelerate launch recipes/vlphys_simulated.py
vlphys export runs/vlphys_simulated runs/vlphys_simulated/model.onnx

Its one loss is the Pearson loss against the synthetic pulse. Slow rates are drawn more often, and the target keeps 30%
of its harmonics; both keep the model from doubling a slow rate. Longer training fits the simulation better and real
video worse. The shipped model saw hearts that swing less than today's simulation does.
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe(
        "vlphys",
        run_name="vlphys_simulated",
        backbone="tiny",
        vision_blocks=2,
        preset="mixing",
        spectral_gate=True,
        simulated=3000,
        rendered=300,
        nuisance_chance=0.7,
        labelled_fraction=1.0,
        text=False,
        fc_weight=0.0,
        fr_weight=0.0,
        equivariance_weight=0.0,
        agreement_weight=0.0,
        band_weight=0.0,
        max_speed=1.0,
        per_device_train_batch_size=16,
        learning_rate=1e-3,
        head_lr_factor=4.0,
        max_steps=2000,
    )
