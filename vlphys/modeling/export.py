"""Writing a model as one ONNX file."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..prediction.estimators import INPUT, METADATA_KEY, OUTPUT, load_onnx, metadata_of
from ..utils.errors import VlphysError, first_line
from ..utils.files import staged
from .base import MethodModel
from .loading import model_estimator

logger = logging.getLogger(__name__)

TOLERANCE = 1e-3  # of the waveform's spread


class _WaveformOnly(nn.Module):
    def __init__(self, model: MethodModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, clips: Tensor) -> Tensor:
        return self.model(clips).waveform


def export_onnx(model: MethodModel, path: Path) -> float:
    """Write the file, and return its largest difference from PyTorch on random clips, over the waveform's spread."""
    estimator = model_estimator(model.cpu())
    crop, frames = estimator.crop, estimator.min_frames
    rng = np.random.default_rng(0)
    clips = np.stack([estimator.processor(crop.kind.random_crops(rng, frames)) for _ in range(3)])
    expected = estimator.network(clips)
    if expected.ndim == 1:
        raise VlphysError(f"this checkpoint of {model.config.title} gives a rate alone; only a waveform is exported")
    if type(model).own_rates is not MethodModel.own_rates:
        logger.warning("The export reads rates from the spectrum, not in the way of %s", model.config.title)

    program = _trace(model, torch.from_numpy(clips[:2]))
    program.model.metadata_props[METADATA_KEY] = metadata_of(estimator)
    with staged(path) as scratch:
        program.save(scratch, external_data=False)
        difference = float(np.abs(load_onnx(scratch, "cpu").network(clips) - expected).max() / expected.std())
        if not difference <= TOLERANCE:
            raise VlphysError(f"{path}: not written, as it differs from PyTorch by {difference:.1e} of the spread")
    return difference


def _trace(model: MethodModel, clips: Tensor) -> "torch.onnx.ONNXProgram":
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        # One kernel throughout: with a position bias, the exporter's passes disagree on the fused one's strides.
        with warnings.catch_warnings(action="ignore"), sdpa_kernel(SDPBackend.MATH):
            program = torch.onnx.export(
                _WaveformOnly(model).eval(),
                (clips,),
                input_names=[INPUT],
                output_names=[OUTPUT],
                dynamic_shapes=[{0: "batch"}],
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise VlphysError(f"PyTorch cannot export this model ({first_line(error.__cause__ or error)})") from error
    assert program is not None
    ClearMetadataAndDocStringPass()(program.model)  # stack traces, with the paths of this computer
    _halve_exact_weights(program.model.graph)
    return program


def _halve_exact_weights(graph: Any) -> None:
    """Store in half precision the large weights that lose nothing by it. They are cast back as the file loads."""
    import onnx_ir as ir

    for name, value in list(graph.initializers.items()):
        weights = value.const_value.numpy()
        if weights.dtype == np.float32 and weights.size > 4096 and (weights.astype(np.float16) == weights).all():
            halved = ir.val(f"{name}.half", const_value=ir.tensor(weights.astype(np.float16)))
            graph.register_initializer(halved)
            graph.insert_before(graph.node(0), cast := ir.node("Cast", [halved], {"to": ir.DataType.FLOAT}))
            ir.convenience.replace_all_uses_with(value, cast.outputs[0])
            del graph.initializers[name]
