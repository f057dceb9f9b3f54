"""From the crops of one face to its `Prediction`, and to one for each phase."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..signal.counting import follow_rate
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ
from ..tables.bids import Event
from ..video.extraction import Face
from ..video.face.body_motion import TIME
from ..video.segments import MAX_GAP_S
from ..vitals.confidence import MIN_CONFIDENCE
from ..vitals.measure import measure_vitals, vitals_of_signal
from ..vitals.result import Vitals
from ..vitals.waveform import MIN_WINDOW_S, USUAL_WINDOWS, RateSeries, Waveform, Windowing
from .estimators import Estimator, estimate_face, for_band
from .result import Prediction

FROZEN_SPREAD = 1e-3  # grey levels
END_TOLERANCE_S = 0.5
LIT_THROUGH_RED = 2.2  # red over green in light that has passed through a finger
UNCLIPPED_LEVELS = (5, 250)  # the mean grey levels between which a colour can show a pulse


@dataclass(frozen=True)
class Meter:
    """An estimator, with the settings by which its waveform is read."""

    estimator: Estimator
    band_hz: tuple[float, float] = SEARCH_BAND_HZ
    min_confidence: float = MIN_CONFIDENCE
    model_name: str | None = None
    windowing: Windowing = field(default=USUAL_WINDOWS, kw_only=True)

    def read(self, face: Face, name: str, events: Sequence[Event] | None = None) -> Prediction:
        """The result for one face, on its video's clock.

        Args:
            face: As `extract_face` or the cache gives it.
            name: What the result and its errors call the video.
            events: The phases to read too.
        """
        if not face.faces_seen:
            reason = "the picture is too dark to find a face; add light"
            dark = Prediction.unmeasured(name, face.duration_s, reason, face.number, 0, "dark")
            return with_phases(self._signed(dark).shifted_by(face.start_s), events, None)
        estimate = self._estimate(face, name)

        def read_span(start_s: float, stop_s: float, onset_s: float) -> Prediction:
            span_s = start_s - face.start_s, stop_s - face.start_s
            part = _between(estimate, *span_s, self.band_hz)
            return self._prediction(part, face, name, span_s, onset_s - start_s).shifted_by(start_s)

        whole = self._prediction(estimate, face, name, (0, face.duration_s), grid_s=0).shifted_by(face.start_s)
        return with_phases(replace(whole, portraits=face.portraits), events, read_span)

    def read_latest(self, face: Face, name: str) -> Prediction:
        """For a stream: the rate is that of the last window, which ends now, and no beats are timed."""
        grid_s = face.duration_s - self.windowing.window_s
        return self._prediction(self._estimate(face, name), face, name, (0, face.duration_s), grid_s, is_live=True)

    def _estimate(self, face: Face, name: str) -> Waveform | RateSeries:
        """Light that has passed through a fingertip is a contact signal, and needs no model."""
        if face.is_patch and face.segments:
            colours = np.concatenate([self.estimator.crop.kind.mean_colour(s.crops) for s in face.segments])
            red, green, _ = colours.mean(axis=0)
            if red > LIT_THROUGH_RED * green:
                time_s = np.concatenate([segment.time_s for segment in face.segments])
                takes_green = red > UNCLIPPED_LEVELS[1] and green > UNCLIPPED_LEVELS[0]
                return Waveform(time_s, -100 * np.log(np.maximum(colours[:, int(takes_green)], 1)))
        return estimate_face(for_band(self.estimator, self.band_hz), face, name)

    def _prediction(
        self,
        estimate: Waveform | RateSeries,
        face: Face,
        name: str,
        span_s: tuple[float, float],
        grid_s: float,
        is_live: bool = False,
    ) -> Prediction:
        """Of a span of the face, on a clock that begins with the span, as the estimate's does."""
        (first_s, last_s), duration_s, motion = span_s, span_s[1] - span_s[0], face.motion
        if motion is not None and len(motion):
            motion = motion[(motion[:, TIME] >= first_s) & (motion[:, TIME] <= last_s)]
            motion[:, TIME] -= first_s
        is_contact = isinstance(estimate, Waveform) and estimate.scene is None
        band_hz, least, windowing = self.band_hz, self.min_confidence, self.windowing.through(grid_s)
        if isinstance(estimate, Waveform) and is_contact:
            vitals = vitals_of_signal(estimate.time_s, estimate.ppg, band_hz, least, windowing, (0, duration_s))
        else:
            vitals = measure_vitals(estimate, duration_s, band_hz, None, motion, is_live, least, windowing)
        if all(np.ptp(self.estimator.crop.kind.skin(s.crops), axis=0).max() < FROZEN_SPREAD for s in face.segments):
            vitals = _frozen(vitals.window_times_s)
        gaps_s, is_whole = _gaps(face, span_s), duration_s == face.duration_s
        warnings = (*face.warnings, *_gap_warnings(face, gaps_s)) if is_whole else ()
        prediction = Prediction(
            **vars(replace(vitals, warnings=(*warnings, *vitals.warnings))),
            video=name,
            duration_s=duration_s,
            coverage=1 - sum(stop - start for start, stop in gaps_s) / duration_s,
            gaps_s=gaps_s,
            face=face.number,
            faces_seen=face.faces_seen,
            frame_rate_fps=_frame_rate(face.frame_times_s),
            waveform=estimate if isinstance(estimate, Waveform) and len(estimate.time_s) else None,
        )
        return replace(self._signed(prediction), model="fingertip" if is_contact else self.model_name)

    def _signed(self, prediction: Prediction) -> Prediction:
        return replace(prediction, model=self.model_name, min_confidence=self.min_confidence)


def with_phases(
    whole: Prediction, events: Sequence[Event] | None, read_span: Callable[[float, float, float], Prediction] | None
) -> Prediction:
    """Every event gets a phase. One that cannot be measured says why, and one that is cut short says so.

    Args:
        read_span: Takes a start, a stop, and the event's onset, from which its windows count.
    """
    phases, end_s = [], whole.start_s + whole.duration_s
    for event in events or ():
        start_s, stop_s = max(event.onset_s, whole.start_s), min(event.end_s, end_s)
        if not np.isfinite(event.end_s):
            problem = "the event has no onset or no duration"
        elif not event.duration_s:
            problem = f"too short: the event is an instant, and {MIN_WINDOW_S:g} s are needed"
        elif stop_s <= start_s:
            problem = f"the event lies outside what was measured, which is from {whole.start_s:g} to {end_s:.1f} s"
        elif stop_s - start_s < MIN_WINDOW_S:
            problem = f"too short: the phase has {stop_s - start_s:.1f} s, and {MIN_WINDOW_S:g} s are needed"
        else:
            problem = "" if read_span else str(whole.reason)
        if read_span and not problem:
            phase = read_span(start_s, stop_s, event.onset_s)
            if stop_s - start_s < event.duration_s - END_TOLERANCE_S:
                warning = (
                    f"only {stop_s - start_s:.1f} s of the event's {event.duration_s:g} s were recorded or asked for"
                )
                phase = replace(phase, warnings=(warning, *phase.warnings))
        else:
            length_s = max(stop_s - start_s, 0) if event.is_timed else 0.0
            phase = Prediction.unmeasured(whole.video, length_s, problem, whole.face, whole.faces_seen)
            phase = replace(phase, start_s=float(np.nan_to_num(event.onset_s)), model=whole.model)
        phases.append(replace(phase, event=event.columns))
    return replace(whole, phases=tuple(phases))


def _between(
    estimate: Waveform | RateSeries, start_s: float, stop_s: float, band_hz: tuple[float, float]
) -> Waveform | RateSeries:
    """The beats are followed anew within the span, so that the phase before it has no say."""
    part = estimate.between(start_s, stop_s)
    if isinstance(part, Waveform) and part.unfiltered is not None and len(part.time_s) >= SAMPLE_RATE_HZ:
        return replace(part, ppg=follow_rate(part.unfiltered, band_hz))
    return part


def _frozen(times_s: np.ndarray) -> Vitals:
    return Vitals(
        quality=0.0,
        confidence=0.0,
        window_times_s=times_s,
        window_rates_bpm=np.nan * times_s,
        window_qualities=0 * times_s,
        window_confidences=0 * times_s,
        window_intervals_bpm=np.full((len(times_s), 2), np.nan),
    ).without_rate("the picture is frozen")


def _gaps(face: Face, span_s: tuple[float, float]) -> tuple[tuple[float, float], ...]:
    """Where the face is missing within the span, from its start."""
    edges_s = [0, *(edge for segment in face.segments for edge in segment.time_s[[0, -1]]), face.duration_s]
    pairs = (np.clip(edges_s, *span_s) - span_s[0]).round(2).reshape(-1, 2).tolist()
    return tuple((start, stop) for start, stop in pairs if stop - start > MAX_GAP_S)


def _gap_warnings(face: Face, gaps_s: tuple[tuple[float, float], ...]) -> list[str]:
    """One for the holes in the video itself, and one for the frames without the face."""
    holes = np.flatnonzero(np.diff(face.frame_times_s) > MAX_GAP_S)
    starts_s, lengths_s, warnings = face.frame_times_s[holes], np.diff(face.frame_times_s)[holes], []
    if len(holes):
        warnings.append(f"frames are missing for {lengths_s.sum():.1f} s, first at {face.start_s + starts_s[0]:.1f} s")
    in_holes_s = [lengths_s[(starts_s > a - 0.1) & (starts_s < b)].sum() for a, b in gaps_s]
    faceless = [(a, b - a - hole_s) for (a, b), hole_s in zip(gaps_s, in_holes_s, strict=True) if b - a - hole_s > 0.3]
    if faceless:
        seen, first_s = 1 - sum(length_s for _, length_s in faceless) / face.duration_s, face.start_s + faceless[0][0]
        warnings.append(f"the face is seen in {seen:.0%} of the video, and first missing at {first_s:.1f} s")
    return warnings


def _frame_rate(frame_times_s: np.ndarray) -> float | None:
    steps_s = np.diff(frame_times_s)
    return round(float(1 / steps_s[steps_s <= MAX_GAP_S].mean()), 2) if (steps_s <= MAX_GAP_S).any() else None
