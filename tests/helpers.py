import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import av
import numpy as np
import torch
from safetensors.torch import load_file
from scipy.signal import periodogram

from vlphys.cli.main import main
from vlphys.cli.train import parse_plan
from vlphys.data.synthetic.rendered import RenderedVideo
from vlphys.data.synthetic.videos import REPEATABLE_X264, centre_face, render_frames, write_video

ROOT = Path(__file__).parents[1]
BUNDLED_MODEL = ROOT / "vlphys/bundled/vlphys"
BUNDLED_EXPORT = BUNDLED_MODEL / "model.onnx"
SMALL_STEPS = ["--per_device_train_batch_size", 2, "--workers", 1, "--disable_tqdm", "true", "--logging_steps", 2]
QUICK = ["--backbone", "tiny", "--max_steps", 2, *SMALL_STEPS]


def cli(*arguments):
    return main([str(argument) for argument in arguments])


def train(folder, *flags, method="vlphys"):
    assert cli("train", method, "--output_dir", folder, *flags) == 0
    return folder


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result


def build(*flags, method="vlphys"):
    """The objective that these flags would train."""
    plan = parse_plan(method, [str(flag) for flag in flags])
    torch.manual_seed(0)
    return plan.method.objective_class.build(plan.settings)


def sine(hertz, samples=224, phase=0.0):
    return np.sin(2 * np.pi * np.multiply.outer(hertz, np.arange(samples) / 30) + phase)


def band_spectrum(signal, padded_to=None):
    hertz, power = periodogram(signal, 30, nfft=padded_to)
    power = power[(hertz >= 0.66) & (hertz <= 3)]
    return power / power.sum()


def pulse_batch(objective, rates_hz=(1.2, 1.45), noise=0.3):
    """A training batch with a pulse at each rate."""
    rng, shape = np.random.default_rng(0), objective.processor.crop.shape
    ppg = sine(np.array(rates_hz), objective.span_frames)
    crops = rng.uniform(100, 140, shape) + noise * rng.standard_normal((*ppg.shape, *shape))
    skin_rows = 6 if objective.processor.crop.view == "context" else None
    crops[:, :, :skin_rows, :, :3] -= ppg[..., None, None, None] * [0.43, 1, 0.69]
    crops[..., 3:] = 1
    clips = np.stack([objective.processor(clip) for clip in crops])
    batch = {"clips": torch.from_numpy(clips), "ppg": torch.from_numpy(ppg).float()}
    return batch | ({"pseudo_label": 2**0.5 * batch["ppg"]} if objective.settings.needs_pseudo_labels else {})


def synthetic_frames(rate_bpm, times_s, **options):
    pulse = np.sqrt(2) * np.sin(2 * np.pi * rate_bpm / 60 * times_s)
    return render_frames(np.random.default_rng(0), times_s, pulse, **options)


@cache
def other_portrait():
    return centre_face(next(RenderedVideo(Path(), number=1).frames([]))[1].rgb())


def synthetic_video(path, rate_bpm, seconds, fps=30, **options):
    write_video(path, synthetic_frames(rate_bpm, np.arange(round(seconds * fps)) / fps, **options), fps)
    return path


def weights(folder, name="model.safetensors"):
    return load_file(folder / name)


def assert_same_weights(first, second):
    assert first.keys() == second.keys()
    assert [key for key in first if not torch.equal(first[key], second[key])] == []


def error_line(capsys):
    """The one error that a command printed."""
    output = capsys.readouterr().err
    assert "Traceback" not in output
    (line,) = [line for line in output.splitlines() if "vlphys: error:" in line]
    return line


def breathing_pulse(seconds, rate_hz=30, bpm=70, breaths_per_min=15, slow_ms=0, fast_ms=30):
    """Times, a pulse and its true beats. The intervals swing at 0.1 Hz and with the breath."""
    beats = [-2.0]
    while beats[-1] < seconds + 2:
        swing_ms = slow_ms * np.sin(0.2 * np.pi * beats[-1]) + fast_ms * np.sin(
            2 * np.pi * breaths_per_min / 60 * beats[-1]
        )
        beats.append(beats[-1] + 60 / bpm + swing_ms / 1000)
    time, beats = np.arange(round(seconds * rate_hz)) / rate_hz, np.array(beats)
    ppg = np.exp(-(((time[:, None] - beats) * bpm / 12) ** 2)).sum(1)
    return time, ppg, beats[(beats > 0) & (beats < seconds)]


def swinging_pulse(time_s, rates_bpm, second_wave=0.3):
    """A pulse of unit variance that beats at these rates, the rates, and the times of its beats."""
    turns = np.cumsum(rates_bpm) / 60 * time_s[1]
    beats_s = np.interp(np.arange(1, turns[-1]), turns, time_s)
    phase = (turns + 0.3) % 1 - 0.3
    ppg = np.exp(-((phase / 0.15) ** 2)) + second_wave * np.exp(-(((phase - 0.35) / 0.15) ** 2))
    return (ppg - ppg.mean()) / ppg.std(), rates_bpm, beats_s


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float32)


def encode(path, frames, codec, pixel_format="yuv420p", before=None, fps=15, change=None, muxing=None, **options):
    """`before` may add streams and gives their first packets; `change` is shown the video stream."""
    if codec == "libx264":
        options |= REPEATABLE_X264
    with av.open(str(path), "w", options=muxing or {}) as container:
        first_packets = before(container) if before else []
        stream = container.add_stream(codec, rate=fps, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pixel_format
        change and change(stream)
        container.mux(first_packets and first_packets())
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format="rgb24")))
        container.mux(stream.encode())
    return path


def printed_json(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines() if line.startswith("{")]


def read(path):
    return json.loads(path.read_text())
