"""An exported model on ONNX Runtime. The file carries its own preprocessing settings."""

import json
import logging
import os
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..utils.errors import VlphysError, first_line
from ..utils.files import PACKAGE_DATA, check_format
from .clips import ClipEstimator
from .processor import ClipProcessor

BUNDLED, SIMULATED, EXPORT_FILE = "bundled", "simulated", "model.onnx"
BUNDLED_MODELS = {BUNDLED: PACKAGE_DATA / "vlphys", SIMULATED: PACKAGE_DATA / "simulated"}
EXPORT_FORMAT = 3  # 2 adds the view and `free_phase` to the processor, and 3 the body references
METADATA_KEY, INPUT, OUTPUT = "vlphys", "clips", "waveform"
CPU, CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"


def metadata_of(estimator: ClipEstimator) -> str:
    settings = {"processor": asdict(estimator.processor), "knows_polarity": estimator.knows_polarity}
    settings["record"] = estimator.record
    return json.dumps({"format_version": EXPORT_FORMAT, **settings})


def load_onnx(path: Path, device: str | None = None) -> ClipEstimator:
    """On a GPU if the installed ONNX Runtime has one, unless `device` says otherwise."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it reports by default, from the moment it is imported
    import onnxruntime

    if not path.is_file():
        raise VlphysError(f"{path}: no such file; `vlphys export` writes one")
    kind, _, index = (device or "").partition(":")
    has_gpu = CUDA in onnxruntime.get_available_providers()
    if kind not in ("", "cpu", "cuda") or (kind == "cuda" and not has_gpu):
        raise VlphysError(f"--device {device}: an ONNX model runs on cpu, or on cuda with onnxruntime-gpu installed")
    providers = [(CUDA, {"device_id": int(index or 0)}), CPU] if has_gpu and kind != "cpu" else [CPU]
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.enable_cpu_mem_arena = False
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # idle threads would starve the decoder
    try:
        session = onnxruntime.InferenceSession(path, options, providers)
    except Exception as error:  # its errors share no base class
        raise VlphysError(f"{path}: not an ONNX model ({first_line(error)}); export it again") from error
    session.disable_fallback()
    if providers != [CPU] and CUDA not in session.get_providers():
        problem = "ONNX Runtime could not start CUDA; check its CUDA and cuDNN libraries"
        if kind:
            raise VlphysError(f"--device {device}: {problem}, or give --device cpu")
        logging.getLogger(__name__).warning("Warning: %s. The CPU is used, as with --device cpu", problem)
    try:
        stored = json.loads(session.get_modelmeta().custom_metadata_map[METADATA_KEY])
        check_format(path, stored["format_version"], EXPORT_FORMAT)
        processor = ClipProcessor.from_dict(stored["processor"])
        knows_polarity, record = stored["knows_polarity"], stored["record"]
    except (KeyError, TypeError, ValueError) as error:
        raise VlphysError(f"{path}: lacks the settings that `vlphys export` writes; export it again") from error

    def network(clips: np.ndarray) -> np.ndarray:
        return session.run([OUTPUT], {INPUT: clips})[0]

    return ClipEstimator(processor, network, knows_polarity, record)
