"""What turns a face into a pulse: a classical method, or a network that reads clips, also on ONNX Runtime."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..signal.classical import green
from ..signal.counting import follow_rate
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ, hann, overlap_add, running_amplitude
from ..utils.errors import VlphysError, first_line
from ..utils.files import PACKAGE_DATA, check_format
from ..video.extraction import Face, long_segments
from ..video.segments import Segment
from ..video.views.settings import CropSettings
from ..vitals.waveform import RateSeries, Waveform

CLASSICAL_MIN_FRAMES = 150

VALUES_PER_BATCH = 240_000

BUNDLED, SIMULATED, EXPORT_FILE = "bundled", "simulated", "model.onnx"
BUNDLED_MODELS = {BUNDLED: PACKAGE_DATA / "vlphys", SIMULATED: PACKAGE_DATA / "simulated"}
EXPORT_FORMAT = 3  # 2 adds the view and `free_phase` to the processor, and 3 the body references
METADATA_KEY, INPUT, OUTPUT = "vlphys", "clips", "waveform"
CPU, CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"


@dataclass(frozen=True)
class ClipProcessor:
    """Restored from a checkpoint as `model.processor`.

    Attributes:
        crop: The view of the face.
        clip_frames: Samples, at 30 Hz, in one input of the network.
        hop_frames: Samples between the overlapping clips of a prediction.
        high_pass_hz: Slower changes are removed. With None, clips are plain pixels.
        level_s: The waveform is divided by its amplitude over this span, so that no burst rules a window; 0 is off.
        free_phase: The network's waveform has the right rate and any phase, so clips are aligned before they are added.

    Examples:
        >>> processor = vlphys.ClipProcessor(vlphys.CropSettings(size=8), clip_frames=150, hop_frames=30)
        >>> processor(np.full((150, 8, 8, 3), 255)).max().item()
        1.0
    """

    crop: CropSettings
    clip_frames: int
    hop_frames: int
    high_pass_hz: float | None = None
    level_s: float = 0.0
    free_phase: bool = False

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "ClipProcessor":
        return replace(cls(**stored), crop=CropSettings(**stored["crop"]))

    def __call__(self, crops: np.ndarray) -> np.ndarray:
        """Make a clip ready for the network.

        Args:
            crops: (samples, *crop.shape) colours from 0 to 255.

        Returns:
            float32 of the same shape: pixels from 0 to 1 or, with a high-pass or the context view, changes in percent.
        """
        return self.crop.kind.normalised(crops, self.high_pass_hz)


class Estimator(Protocol):
    @property
    def crop(self) -> CropSettings: ...

    @property
    def min_frames(self) -> int: ...

    def __call__(self, segments: list[Segment]) -> Waveform | RateSeries:
        """The pulse in one or more segments of at least `min_frames` samples."""


@dataclass(frozen=True)
class ClassicalEstimator:
    """An `Estimator` for a function of the face's mean colour."""

    function: Callable[[np.ndarray], np.ndarray]
    crop: CropSettings = CropSettings()
    min_frames: int = CLASSICAL_MIN_FRAMES

    def __call__(self, segments: list[Segment]) -> Waveform:
        pieces = [self.function(self.crop.kind.mean_colour(segment.crops)) for segment in segments]
        return Waveform(np.concatenate([segment.time_s for segment in segments]), np.concatenate(pieces))


def for_band(estimator: Estimator, band_hz: tuple[float, float]) -> Estimator:
    """The estimator for a search in this band, if it follows the rate itself."""
    return replace(estimator, band_hz=band_hz) if hasattr(estimator, "band_hz") else estimator  # type: ignore[type-var]


def estimate_face(estimator: Estimator, face: Face, source: object) -> Waveform | RateSeries:
    """The pulse of a whole face. A waveform also covers the segments that are too short, by mirroring them."""
    estimate = estimator(long_segments(face, estimator.min_frames, source))
    segments = face.bridged_segments
    scene = estimator.crop.kind.scene(segments)
    if isinstance(estimate, RateSeries):
        time_s = np.concatenate([segment.time_s for segment in segments])
        return replace(estimate, skin=Waveform(time_s, scene.green_pulse, scene=scene))
    parts = [estimate, *(_mirrored(estimator, s) for s in segments if len(s) < estimator.min_frames)]
    time_s, order = np.unique(np.concatenate([part.time_s for part in parts]), return_index=True)
    ppg = np.concatenate([part.ppg for part in parts])[order]
    plain = [part.unfiltered for part in parts if part.unfiltered is not None]
    unfiltered = np.concatenate(plain)[order] if plain else None
    return Waveform(time_s, ppg, estimate.own_rates, scene, unfiltered)


def _mirrored(estimator: Estimator, segment: Segment) -> Waveform:
    samples = np.pad(np.arange(len(segment)), (0, estimator.min_frames - len(segment)), mode="reflect")
    found, own = estimator([Segment(segment.start, segment.crops[samples])]), slice(len(segment))
    assert isinstance(found, Waveform)
    return Waveform(
        segment.time_s, found.ppg[own], unfiltered=None if found.unfiltered is None else found.unfiltered[own]
    )


@dataclass(frozen=True)
class ClipEstimator:
    """An `Estimator` that runs a trained network.

    Attributes:
        network: Maps (batch, time, height, width, 3) clips from `processor` to (batch, time) waveforms or
            (batch,) rates.
        knows_polarity: Whether its waveform is known to rise with blood volume.
        record: What it was trained on.
        own_rates: For a method with its own way from an unbroken waveform to rates.
        band_hz: Where the rate is followed.
    """

    processor: ClipProcessor
    network: Callable[[np.ndarray], np.ndarray]
    knows_polarity: bool
    record: dict[str, Any]
    own_rates: Callable[[Waveform], RateSeries | None] | None = None
    band_hz: tuple[float, float] = SEARCH_BAND_HZ

    @property
    def crop(self) -> CropSettings:
        return self.processor.crop

    @property
    def min_frames(self) -> int:
        return self.processor.clip_frames

    def __call__(self, segments: list[Segment]) -> Waveform | RateSeries:
        estimates = [self._estimate(segment) for segment in segments]
        rates = _joined([e if isinstance(e, RateSeries) else e.own_rates for e in estimates])
        waveforms = [estimate for estimate in estimates if isinstance(estimate, Waveform)]
        if rates is not None and not waveforms:
            return rates
        time_s, ppg = (np.concatenate(parts) for parts in zip(*((w.time_s, w.ppg) for w in waveforms), strict=True))
        if not self.crop.kind.tracks_rate:
            return Waveform(time_s, ppg, rates)
        return Waveform(time_s, np.concatenate([follow_rate(w.ppg, self.band_hz) for w in waveforms]), rates, None, ppg)

    def _estimate(self, segment: Segment) -> Waveform | RateSeries:
        starts = clip_starts(len(segment), self.processor)
        outputs = self._run(segment, starts)
        if outputs.ndim == 1:
            return RateSeries(segment.time_s[starts + self.min_frames // 2], outputs)
        centred = outputs - outputs.mean(axis=1, keepdims=True)
        pieces = centred / np.sqrt(centred.var(axis=1, keepdims=True) + 1e-8)
        ppg = overlap_add(
            in_phase(pieces, starts) if self.processor.free_phase else pieces, starts, hann(self.min_frames)
        )
        if self.processor.level_s:
            ppg = ppg / running_amplitude(ppg, round(self.processor.level_s * SAMPLE_RATE_HZ))
        waveform = Waveform(segment.time_s, ppg if self.knows_polarity else self._upright(ppg, segment))
        return replace(waveform, own_rates=self.own_rates(waveform)) if self.own_rates else waveform

    def _upright(self, ppg: np.ndarray, segment: Segment) -> np.ndarray:
        """No label-free loss tells a waveform from its negative, so turn it to rise as the skin darkens."""
        darkening = green(self.crop.kind.mean_colour(segment.crops))
        return -ppg if ppg @ np.sign(darkening) < 0 else ppg

    def _run(self, segment: Segment, starts: np.ndarray) -> np.ndarray:
        per_batch = int(np.clip(VALUES_PER_BATCH // segment.crops[: self.min_frames].size, 1, 32))
        outputs = []
        for first in range(0, len(starts), per_batch):
            crops = [segment.crops[start : start + self.min_frames] for start in starts[first : first + per_batch]]
            outputs.append(self.network(np.stack([self.processor(clip) for clip in crops])))
        return np.concatenate(outputs)


def clip_starts(samples: int, processor: ClipProcessor) -> np.ndarray:
    """Of the overlapping clips that cover this many samples."""
    last = samples - processor.clip_frames
    return np.array([*range(0, last, processor.hop_frames), last])


def _joined(pieces: list[RateSeries | None]) -> RateSeries | None:
    given = [piece for piece in pieces if piece is not None]
    return (
        RateSeries(np.concatenate([p.time_s for p in given]), np.concatenate([p.bpm for p in given])) if given else None
    )


def in_phase(pieces: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Shift the phase of each of (pieces, length) waveforms to continue the one before.

    Adding waveforms of any phase is a comb filter, which draws the rate to a multiple of the clips' own frequency.
    """
    length, aligned = pieces.shape[1], [pieces[0]]
    for piece, hop in zip(pieces[1:], np.diff(starts), strict=True):
        quadrature = np.fft.irfft(-1j * np.fft.rfft(piece), length)
        shared = aligned[-1][hop:]
        angle = np.arctan2(quadrature[: len(shared)] @ shared, piece[: len(shared)] @ shared)
        aligned.append(np.cos(angle) * piece + np.sin(angle) * quadrature)
    return np.array(aligned)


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
