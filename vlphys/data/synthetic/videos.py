"""Real video files of a portrait with a synthetic pulse, breathing, motion and noise, and a small dataset of them."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache
from pathlib import Path

import av
import cv2
import numpy as np
from tqdm import tqdm

from ...utils.errors import VlphysError
from ...utils.files import staged, write_json
from ...video.face.detect import find_faces
from ...video.geometry import Similarity, cut_out, pixel_to_unit
from ...video.io.frame import Frame
from ..readers.ubfc import GENERATED_MARK, LABEL_FILE
from .traces import PULSE_COLOUR, coloured_noise, simulate_pulse, wander

GENERATED_FORMAT = 1
SUBJECTS, DURATION_S, FRAME_SIZE = 12, 30.0, (192, 160)
FRAME_RATES = (30, 25, Fraction(30000, 1001))
# Without this, x264's look-ahead gives other pictures from one run to the next, and with another number of cores.
REPEATABLE_X264 = {"x264-params": "cpu-independent=1:threads=1"}
PORTRAIT_SIDE, PORTRAIT_FACES = 256, 2.4  # pixels, and face widths, across the cut-out

FACE_PIXELS, WIDTH, HEIGHT, MARGIN = 64, 192, 224, 24
ABOVE_FACE = 1.4  # face widths from the top of the frame to the middle of the face
HEAD_SHARE = 0.3  # of the shoulders' motion
EXAMPLE_BPM, EXAMPLE_BREATHS_PER_MIN, EXAMPLE_S, EXAMPLE_FPS = 68, 14, 40, 25


@cache
def default_portrait() -> np.ndarray:
    return centre_face(photograph())


def photograph() -> np.ndarray:
    """The public-domain photograph of Grace Hopper that comes with matplotlib."""
    from matplotlib import cbook, image

    return np.array(image.imread(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))))


def centre_face(picture: np.ndarray) -> np.ndarray:
    """A square cut-out of an RGB picture, with its face upright in the middle."""
    faces = find_faces(Frame.of_rgb(picture))
    if not faces:
        raise VlphysError("no face found in the portrait")
    return cut_out(picture, faces[0] @ Similarity(PORTRAIT_FACES), PORTRAIT_SIDE)


def render_frames(
    rng: np.random.Generator,
    times_s: np.ndarray,
    pulse: np.ndarray,
    frame_size: tuple[int, int] = FRAME_SIZE,
    portrait: np.ndarray | None = None,
    pulse_depth: float = 0.005,
    shake: np.ndarray | None = None,
    lamp: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """RGB frames of (width, height) in which the skin darkens by `pulse_depth` times the (frames,) pulse.

    The head sways a little; `shake` moves it further, by (frames, 2) pixels. `lamp` is a (frames, 3) gain.
    """
    portrait = default_portrait() if portrait is None else portrait
    still = portrait.astype(np.float32) * (rng.uniform(0.65, 1.0) * rng.uniform(0.92, 1.0, 3)).astype(np.float32)
    across = pixel_to_unit(PORTRAIT_SIDE)(np.arange(PORTRAIT_SIDE)).real * PORTRAIT_FACES
    skin = np.clip(4 * (1.1 - np.hypot(across[:, None] / 0.7, across / 0.52)), 0, 1)
    skin *= 1 + 0.4 * cv2.resize(rng.uniform(-1, 1, (8, 8)), skin.shape, interpolation=cv2.INTER_CUBIC)
    blood = still * (pulse_depth * skin[..., None] * PULSE_COLOUR).astype(np.float32)

    width, height = frame_size
    sway = [wander(rng, times_s, rng.uniform(3, 8)) + 0.1 * wander(rng, times_s, 0.7) for _ in range(4)]
    light = 1 + 0.01 * wander(rng, times_s, 6) + 0.002 * coloured_noise(rng, times_s.shape, 2)
    zoom = min(frame_size) / PORTRAIT_SIDE * rng.uniform(1.0, 1.25)
    grain = rng.normal(0.5, 2.0, (height + 32, width + 32, 3)).astype(np.float32)  # the mean makes truncation round
    for index in range(len(times_s)):
        right, down, tilt, lean = (curve[index] for curve in sway)
        matrix: np.ndarray = cv2.getRotationMatrix2D((PORTRAIT_SIDE / 2,) * 2, 1.2 * tilt, zoom * (1 + 0.01 * lean))
        matrix[:, 2] += (np.array(frame_size) - PORTRAIT_SIDE) / 2 + 0.012 * height * np.array([right, down])
        matrix[:, 2] += 0 if shake is None else shake[index]
        lit = cv2.addWeighted(still, light[index], blood, -light[index] * pulse[index], 0)
        frame = cv2.warpAffine(lit, matrix, frame_size, borderMode=cv2.BORDER_REPLICATE)
        frame = frame if lamp is None else cv2.transform(frame, np.diag(lamp[index]))
        top, left = rng.integers(32, size=2)
        yield np.clip(frame + grain[top : top + height, left : left + width], 0, 255).astype(np.uint8)


def write_video(
    path: Path, frames: Iterable[np.ndarray], fps: int | Fraction, crf: int = 14, preset: str = "ultrafast"
) -> None:
    """Encode RGB frames as H.264; a lower `crf` keeps more detail."""
    with av.open(str(path), "w") as container:
        options = {"crf": str(crf), "preset": preset} | REPEATABLE_X264
        stream = container.add_stream("libx264", rate=fps, options=options)
        for index, pixels in enumerate(frames):
            if index == 0:
                stream.height, stream.width = pixels.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())


def generate_dataset(root: Path, subjects: int = SUBJECTS, duration_s: float = DURATION_S) -> None:
    """Write a dataset in UBFC's layout, with rates spread from 50 to 150 bpm, unless `root` holds it already."""
    if (root / GENERATED_MARK).is_file():
        return
    rates_bpm = np.random.default_rng(0).permutation(np.linspace(50, 150, subjects))
    with staged(root) as scratch:
        for number, rate_bpm in enumerate(tqdm(rates_bpm, "Generating videos", unit="video"), start=1):
            rng, fps = np.random.default_rng(number), FRAME_RATES[number % len(FRAME_RATES)]
            times_s = np.arange(round(duration_s * fps)) / float(fps)
            pulse = simulate_pulse(rng, times_s, rate_bpm)
            folder = scratch / f"subject{number}"
            folder.mkdir(parents=True)
            write_video(folder / "vid.mp4", render_frames(rng, times_s, pulse), fps)
            np.savetxt(folder / LABEL_FILE, [pulse, np.full_like(pulse, rate_bpm), times_s], "%15.7e")
        write_json(scratch / GENERATED_MARK, {"format_version": GENERATED_FORMAT})


@cache
def _default_scene() -> np.ndarray:
    return scene_of(photograph())


def scene_of(picture: np.ndarray) -> np.ndarray:
    """An RGB portrait, scaled and placed for `breathing_frames`."""
    face, (width, height) = find_faces(Frame.of_rgb(picture))[0], (WIDTH + 2 * MARGIN, HEIGHT + 2 * MARGIN)
    below = HEIGHT / 2 / FACE_PIXELS - ABOVE_FACE
    return cut_out(picture, face @ Similarity(width / FACE_PIXELS, 1j * below), width, height)


def breathing_frames(
    rng: np.random.Generator,
    pulse: np.ndarray,
    breath: np.ndarray,
    camera: np.ndarray | None = None,
    depth: float = 0.008,
    scene: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """RGB frames for (frames,) curves. The shoulders rise by `depth` face widths times `breath`.

    Args:
        camera: (frames, 3) its shift in pixels, and its roll in radians.
    """
    still = (_default_scene() if scene is None else scene).astype(np.float32)
    right, down = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in still.shape[1::-1]))
    x, y = (right - still.shape[1] / 2) / FACE_PIXELS, (down - MARGIN) / FACE_PIXELS - ABOVE_FACE
    skin = np.clip(4 * (1.1 - np.hypot(y / 0.7, x / 0.52)), 0, 1)
    blood = still * (0.005 * skin[..., None] * PULSE_COLOUR).astype(np.float32)
    lift = np.maximum(
        np.clip(2 * (y - 0.55), 0, 1), HEAD_SHARE * np.clip(5 * (1.1 - np.hypot(x / 0.75, y / 1.2)), 0, 1)
    )
    seen = (slice(MARGIN, -MARGIN),) * 2
    lift, down, right = FACE_PIXELS * depth * lift, down[seen], right[seen]
    grain = rng.normal(0.5, 1.5, (HEIGHT + 32, WIDTH + 32, 3)).astype(np.float32)
    for n, (shift_x, shift_y, roll) in enumerate((np.zeros((len(pulse), 3)) if camera is None else camera).tolist()):
        from_x, from_y = right + shift_x + roll * (down - HEIGHT / 2), down + shift_y - roll * (right - WIDTH / 2)
        from_y += float(breath[n]) * cv2.remap(lift, from_x, from_y, cv2.INTER_LINEAR)
        lit = cv2.addWeighted(still, 1, blood, -pulse[n], 0)
        frame = cv2.remap(lit, from_x, from_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        top, left = rng.integers(32, size=2)
        yield np.clip(frame + grain[top : top + HEIGHT, left : left + WIDTH], 0, 255).astype(np.uint8)


def simulate_breath(rng: np.random.Generator, times_s: np.ndarray, per_min: float) -> np.ndarray:
    """Of about unit height, with a pause after breathing out and an uneven pace and depth."""
    hertz = per_min / 60 * (1 + 0.02 * wander(rng, times_s, 12))
    phase = 2 * np.pi * (np.cumsum(hertz * np.gradient(times_s)) + rng.random())
    return (np.sin(phase) - 0.2 * np.cos(2 * phase)) * (1 + 0.15 * wander(rng, times_s, 15))


def write_example(path: Path) -> None:
    rng, times_s = np.random.default_rng(0), np.arange(EXAMPLE_S * EXAMPLE_FPS) / EXAMPLE_FPS
    pulse, breath = simulate_pulse(rng, times_s, EXAMPLE_BPM), simulate_breath(rng, times_s, EXAMPLE_BREATHS_PER_MIN)
    write_video(path, breathing_frames(rng, pulse, breath), EXAMPLE_FPS)
