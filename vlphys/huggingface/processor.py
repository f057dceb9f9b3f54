"""`AutoProcessor.from_pretrained(run)`: from a video to the clips that its model takes."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import BatchFeature
from transformers.models.auto.processing_auto import AutoProcessor

from ..prediction.estimators import ClipProcessor, clip_starts
from ..utils.files import check_format, read_json, write_json
from ..video.extraction import extract_face, long_segments
from ..video.io.sources import source_of

PROCESSOR_FILE, PROCESSOR_FORMAT = "processor_config.json", 2  # 2 adds the body references


class PulseProcessor:
    """`model(**processor("video.mp4"))` gives a waveform for each of the video's overlapping clips."""

    model_input_names = ("clips",)

    def __init__(self, clip_processor: ClipProcessor) -> None:
        self.clip_processor = clip_processor

    def __repr__(self) -> str:
        return f"PulseProcessor({self.clip_processor})"

    def __call__(
        self,
        video: Any,
        *,
        face: int = 1,
        fps: float | None = None,
        times_s: Any = None,
        colour_order: str | None = None,
        return_tensors: str | None = "pt",
    ) -> BatchFeature:
        """`clips`, (clips, clip_frames, *crop.shape), of a video as `vlphys.pipeline()` takes it."""
        source, process = source_of(video, fps, times_s, colour_order), self.clip_processor
        clips = [
            process(segment.crops[start : start + process.clip_frames])
            for segment in long_segments(extract_face(source, process.crop, face), process.clip_frames, source)
            for start in clip_starts(len(segment), process)
        ]
        return BatchFeature({"clips": np.stack(clips)}, return_tensors)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None, **hub_options: Any) -> "PulseProcessor":
        from ..modeling.loading import find_checkpoint

        if (saved := Path(name, PROCESSOR_FILE)).is_file() and not Path(name, "config.json").is_file():
            check_format(saved, (stored := read_json(saved))["format_version"], PROCESSOR_FORMAT)
            return cls(ClipProcessor.from_dict(stored["processor"]))
        folder, method = find_checkpoint(name, revision)
        with torch.device("meta"):  # the settings decide, and no weight is read
            return cls(method.model_class(method.model_class.config_class.from_pretrained(folder)).processor)

    def save_pretrained(self, folder: str | Path) -> None:
        names = {"format_version": PROCESSOR_FORMAT, "processor_class": type(self).__name__}
        write_json(Path(folder, PROCESSOR_FILE), names | {"processor": asdict(self.clip_processor)})


def register() -> None:
    from ..modeling.registry import for_each_config

    for_each_config(lambda config_class: AutoProcessor.register(config_class, PulseProcessor))
