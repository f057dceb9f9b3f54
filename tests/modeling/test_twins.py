"""What exists in both NumPy and PyTorch gives the same numbers."""

import numpy as np
import pytest
import torch
from helpers import sine
from hypothesis import given
from hypothesis import strategies as st

from vlphys.baselines.cnn3d import RGB_TO_YUV
from vlphys.modeling import signals
from vlphys.signal import filters
from vlphys.signal.classical import CLASSICAL
from vlphys.video.io.frame import yuv_to_rgb
from vlphys.video.views import scene
from vlphys.vl import maps
from vlphys.vl.maps import PULSE_PLANES, U_AND_V, in_channels

rngs = st.integers(0, 2**31).map(np.random.default_rng)


@given(rngs)
def test_the_running_amplitude_and_the_high_pass(rng):
    values, inner = rng.standard_normal(300) * np.exp(rng.standard_normal(300)), slice(25, -25)
    levelled = signals.normalise_gain(torch.tensor(values), 45)
    np.testing.assert_allclose(levelled[inner], (values / filters.running_amplitude(values, 45))[inner], atol=1e-4)
    np.testing.assert_allclose(signals.high_pass(torch.tensor(values), 0.6), filters.high_pass(values, 0.6), atol=1e-4)


@pytest.mark.parametrize("name", PULSE_PLANES)
@given(rng=rngs)
def test_pos_and_chrom(name, rng):
    pulse, light = sine(rng.uniform(1.2, 1.6), 450), sine(rng.uniform(2.0, 2.4), 450)
    changes = 0.003 * (np.outer(-pulse, [0.43, 1, 0.69]) + light[:, None])
    twin = in_channels(torch.tensor(100 * changes.T), name)[2].numpy()
    assert abs(np.corrcoef(twin[50:-50], CLASSICAL[name](150 * (1 + changes))[50:-50])[0, 1]) > 0.97


def test_yuv():
    decoder = np.linalg.inv(yuv_to_rgb("bt601", True, 8)[:, :3]) * np.array([[1], [2 * 0.436], [2 * 0.615]])
    np.testing.assert_allclose(RGB_TO_YUV, decoder, atol=1e-3)
    assert RGB_TO_YUV[1:] == U_AND_V


@given(rngs)
def test_the_regression_on_the_surroundings(rng):
    changes = rng.standard_normal((200, 32, 3)) + 2 * rng.standard_normal((200, 1, 3))
    twin = maps.without_references(torch.tensor(changes).float().permute(1, 2, 0)[None])[0].permute(2, 0, 1)
    np.testing.assert_allclose(twin[:, :24], scene.without_references(changes[:, :24], changes[:, 24:30]), atol=5e-3)
