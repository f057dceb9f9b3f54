"""The correction of the skin by hair, clothes and pose."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vlphys.data.synthetic.traces import band_noise
from vlphys.signal.filters import band_pass
from vlphys.video.views import body, context
from vlphys.video.views.body import corrected_crops

PBV = np.array([0.4, 1, 0.7])


def pulse_left(rng, samples, on_skin, on_body):
    """The correlation of the corrected green with the pulse. The arguments map the pulse and a light to changes."""
    pulse, light = np.sin(2 * np.pi * 1.3 * np.arange(samples) / 30), band_noise(rng, (samples,), 2)
    percent = np.zeros((samples, body.BODY.stop, 3))
    percent[:, context.SKIN], percent[:, body.BODY] = (part(pulse, light)[:, None] for part in (on_skin, on_body))
    rows = np.ones((samples, body.BODY.stop, 4), np.float32)
    rows[..., :3] = 100 * np.exp((percent + rng.normal(0, 0.01, percent.shape)) / 100)
    rows[:, context.PLACE, :3], rows[:, context.CONDITIONS, :3] = 0, 100
    green = context.rows_of(corrected_crops(rows.reshape(-1, *body.SHAPE)))[:, context.SKIN, 1].mean(1)
    return np.corrcoef(band_pass(green, (0.7, 3)), pulse)[0, 1]


def lit_skin(pulse, light):
    return 0.1 * np.outer(pulse, PBV) + 0.5 * light[:, None]


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(300, 3000))
def test_light_that_only_the_body_shows_is_taken_out(seed, samples):
    lit, unlit = (lambda pulse, light, k=k: np.outer(k * light, np.ones(3)) for k in (0.3, 0))
    assert pulse_left(np.random.default_rng(seed), samples, lit_skin, lit) > 0.9
    assert pulse_left(np.random.default_rng(seed), samples, lit_skin, unlit) < 0.4


@pytest.mark.parametrize("share", [0.5, 1])
def test_bare_skin_among_the_references_does_not_cancel_the_pulse(share):
    skin, bare = (lambda pulse, light, k=k: 0.1 * k * np.outer(pulse, PBV) for k in (1, share))
    assert pulse_left(np.random.default_rng(0), 900, skin, bare) > 0.99


def test_a_hand_that_passes_the_clothes_is_not_put_into_the_skin():
    def passed(pulse, light):
        return np.outer(0.3 * light + 30 * np.exp(-(((np.arange(900) - 450) / 10) ** 2)), np.ones(3))

    assert pulse_left(np.random.default_rng(0), 900, lit_skin, passed) > 0.5  # the light is left in while it passes
