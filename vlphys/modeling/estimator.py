"""A PyTorch model as an estimator."""

import numpy as np
import torch

from ..estimators.clips import ClipEstimator
from ..utils.errors import VlphysError
from .base import MethodModel


def model_estimator(model: MethodModel) -> ClipEstimator:
    if not model.settings.reads_pulse:
        raise VlphysError(f"this checkpoint of {model.config.title} only serves further training and reads no pulse")

    @torch.no_grad()  # not inference mode: BEiT caches tensors, and one made in that mode would stop a later training
    def network(clips: np.ndarray) -> np.ndarray:
        output = model.eval()(torch.from_numpy(clips).to(model.device))
        return (output.rate_bpm if output.waveform is None else output.waveform).float().cpu().numpy()

    return ClipEstimator(model.processor, network, model.settings.learns_polarity, model.config.record, model.own_rates)
