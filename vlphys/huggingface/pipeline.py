"""`transformers.pipeline("remote-ppg", model=run)`, whose result is what `vlphys predict --json` prints."""

from typing import Any

from transformers import AutoModel
from transformers.pipelines import PIPELINE_REGISTRY, Pipeline

from ..measuring import pipeline
from ..prediction.estimators import BUNDLED, BUNDLED_MODELS

TASK = "remote-ppg"
OPTIONS = ("face", "fps", "times_s", "colour_order", "start", "end", "events", "roi", "window_s", "hop_s")
SETTINGS = ("band_bpm", "min_confidence")


class RemotePPGPipeline(Pipeline):
    """Takes a video or a list of them, with the options of `vlphys.pipeline`."""

    _load_processor = _load_image_processor = _load_feature_extractor = _load_tokenizer = False  # type: ignore[assignment]

    def _sanitize_parameters(self, **options: Any) -> tuple[dict, dict, dict]:
        if unknown := options.keys() - {*OPTIONS, *SETTINGS}:
            raise TypeError(f"{TASK}: unknown option {min(unknown)}; it takes {', '.join(OPTIONS + SETTINGS)}")
        return {}, options, {}

    def __call__(self, inputs: Any, *args: Any, **options: Any) -> Any:
        """Videos differ in length, so they are never batched; each one's clips are."""
        return super().__call__(inputs, *args, **options | {"batch_size": 1, "num_workers": 0})

    def preprocess(self, input_: Any, **options: Any) -> dict[str, Any]:
        return {"video": input_}

    def _forward(self, input_tensors: dict[str, Any], **options: Any) -> Any:
        """Which face is followed depends on the model's result, so tracking is part of this step."""
        measure = pipeline(self.model, **{name: options.pop(name, None) for name in SETTINGS})
        return {"prediction": measure(input_tensors["video"], **options)}

    def postprocess(self, model_outputs: Any, **options: Any) -> dict[str, Any]:
        return model_outputs["prediction"].to_dict()


def register() -> None:
    default = {"model": (str(BUNDLED_MODELS[BUNDLED]), None)}
    PIPELINE_REGISTRY.register_pipeline(TASK, RemotePPGPipeline, pt_model=AutoModel, default=default, type="video")
