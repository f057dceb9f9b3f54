"""Light, cuts and brief losses of the face."""

import cv2
import numpy as np
import pytest
from helpers import encode, other_portrait, synthetic_frames

import vlphys
from vlphys.data.synthetic.videos import default_portrait, render_frames

FPS = 15
TIMES = np.arange(20 * FPS) / FPS


def measured(frames, **options):
    clock = {} if "times_s" in options else {"fps": FPS}
    return vlphys.pipeline()(np.array(frames), colour_order="rgb", **clock, **options)


@pytest.fixture(scope="module")
def person():
    return np.array(list(synthetic_frames(99, TIMES, frame_size=(160, 120))))


def flickering(frames, depth, bpm):
    light = 1 + depth * np.sin(2 * np.pi * bpm / 60 * TIMES)[:, None, None, None]
    return (frames * light + np.random.default_rng(0).random(frames.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(("depth", "bpm"), [(0.003, 82), (0.03, 55), (0.01, 150)])
def test_flicker_gives_the_true_rate_or_is_named(person, depth, bpm):
    found = measured(flickering(person, depth, bpm))
    assert found.heart_rate_bpm == pytest.approx(99, abs=1.5) or found.cause == "light"
    photograph = np.array(list(render_frames(np.random.default_rng(0), TIMES, 0 * TIMES, (160, 120))))
    assert measured(flickering(photograph, depth, bpm)).heart_rate_bpm is None


def test_key_frames_do_not_give_a_photograph_a_rate(tmp_path):
    photograph = list(render_frames(np.random.default_rng(0), TIMES, 0 * TIMES, (160, 120)))
    video = encode(tmp_path / "a.mp4", photograph, "libx264", g="8", crf="26", sc_threshold="0")
    assert vlphys.pipeline()(video).heart_rate_bpm is None


def test_a_hand_that_passes_every_few_seconds_is_bridged_and_marked(person):
    frames = person.copy()
    frames[TIMES % 5 > 4.2] = (190, 140, 120)
    found = measured(frames)
    assert found.heart_rate_bpm == pytest.approx(99, abs=1.5)
    assert found.faces_seen == 1
    assert found.waveform.bridged.mean() == pytest.approx(0.13, abs=0.05)
    assert len(found.gaps_s) >= 3
    low, high = found.heart_rate_interval_bpm
    assert 90 < low <= 99 <= high < 108


def test_a_hole_in_the_stamps_is_missing_frames_and_no_missing_face(person):
    kept = (TIMES < 9) | (TIMES > 11)
    (warning,) = measured(person[kept], times_s=TIMES[kept]).warnings
    assert warning.startswith("frames are missing for 2.1 s")


def test_a_face_that_leaves_and_returns_is_one_face(person):
    frames = person.copy()
    frames[(TIMES > 8) & (TIMES < 12)] = 90
    frames[TIMES >= 12] = np.roll(frames[TIMES >= 12], 25, axis=2)
    found = measured(frames)
    assert found.faces_seen == 1
    assert found.coverage > 0.75


def test_a_cut_to_someone_else_gives_two_faces_each_with_its_rate(person):
    other = list(synthetic_frames(66, TIMES[:180], frame_size=(160, 120), portrait=other_portrait(), pulse_depth=0.01))
    first, second = (measured([*person[:150], *other], face=face) for face in (1, 2))
    assert (first.heart_rate_bpm, second.heart_rate_bpm, first.faces_seen) == pytest.approx((99, 66, 2), abs=1.5)


def test_a_poster_larger_than_the_person_is_not_the_answer(person):
    frames = np.pad(person, [(0, 0), (0, 60), (180, 0), (0, 0)])
    frames[:, :, :180] = cv2.resize(default_portrait()[:, ::-1], (180, 180))
    found = measured(frames)
    assert (found.face, len(found.portraits)) == (2, 2)
    assert found.heart_rate_bpm == pytest.approx(99, abs=1.5)


def test_a_face_that_changes_in_its_first_second_keeps_its_number(person):
    frames = person.copy()
    frames[:4] = np.array(list(synthetic_frames(99, TIMES[:4], frame_size=(160, 120), portrait=other_portrait())))
    found = measured(frames, face=1)
    assert found.faces_seen == 1
    assert found.heart_rate_bpm == pytest.approx(99, abs=1.5)


def test_key_frames_are_marked_in_what_a_rhythm_is_judged_by(person, tmp_path):
    video = encode(tmp_path / "a.mp4", person[:150], "libx264", g="10", crf="12", sc_threshold="0")
    marks = vlphys.pipeline()(video).waveform.scene.key_frames
    assert np.flatnonzero(marks > 0.9).tolist() == list(range(0, 299, 20))


@pytest.mark.parametrize("bpm", [44, 55, 85])
def test_a_face_whose_pulse_has_a_strong_second_wave_is_not_read_at_twice_its_rate(bpm):
    phase = TIMES * bpm / 60 % 1
    pulse = np.exp(-(((phase - 0.25) / 0.09) ** 2)) + 0.6 * np.exp(-(((phase - 0.65) / 0.1) ** 2))
    frames = render_frames(np.random.default_rng(0), TIMES, (pulse - pulse.mean()) / pulse.std(), (128, 128))
    assert measured(list(frames)).heart_rate_bpm == pytest.approx(bpm, abs=1)


def test_a_camera_that_sways_at_half_the_rate_is_no_flicker():
    frames = synthetic_frames(120, TIMES, frame_size=(200, 150), shake=np.outer(np.sin(2 * np.pi * TIMES), [2, 1]))
    assert measured(list(frames)).heart_rate_bpm == pytest.approx(120, abs=1)
