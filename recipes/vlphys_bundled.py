"""Train the bundled model: the main recipe on DINOv2 and MiniLM, with simulation beside the unlabelled video.

accelerate launch recipes/vlphys_bundled.py --data UBFC
python recipes/bundle.py runs/vlphys_bundled vlphys/bundled/vlphys

The shipped model saw hearts that swing less than today's simulation does. Training it further on these did not help.
"""

from vlphys import run_recipe

if __name__ == "__main__":
    run_recipe(
        "vlphys",
        run_name="vlphys_bundled",
        data=...,
        reconstruction_weight=1.0,
        trained_text_blocks=2,
        simulated=1500,
        rendered=240,
        simulated_share=0.5,
        per_device_train_batch_size=8,
        max_steps=3200,
    )
