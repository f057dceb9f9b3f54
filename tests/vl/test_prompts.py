import re
from fractions import Fraction

import numpy as np
import pytest
import torch
from helpers import build, pulse_batch
from hypothesis import given
from hypothesis import strategies as st

from vlphys import VlphysError
from vlphys.modeling.augmentation import PAPER_RATIOS
from vlphys.vl.prompts import ratio_span, read_template, write_prompt


def hertz_in(picture):
    """The frequency of the sinusoid that best fits a piece of a map; a transform is too coarse for one cycle."""
    trace, candidates = picture[1].mean(0).numpy(), np.arange(0.2, 5.5, 0.005)
    angles = 2 * np.pi * candidates[:, None] * np.arange(len(trace)) / 30
    misfits = [np.linalg.lstsq(np.stack([np.sin(a), np.cos(a), a * 0 + 1], 1), trace)[1][0] for a in angles]
    return candidates[np.argmin(misfits)]


@pytest.mark.parametrize(
    "flags",
    [
        ["--negatives", "resample"],
        ["--negatives", "resample", "--template", "t3", "--maps", "chrom", "--map_height", 224],
        ["--negatives", "resample", "--q", 2, "--clip_frames", 336],  # a quarter of the rate needs a whole cycle
        ["--negatives", "resample", "--q", 3, "--clip_frames", 448],
        ["--negatives", "lfa", "--head", "column"],
        ["--negatives", "lfa"],
    ],
    ids=str,
)
def test_every_prompt_is_true_of_its_map(flags):
    objective = build("--num_negatives", 7, *flags)
    rate_hz = 2.5 if objective.settings.view == "context" else 1.45  # there, a quarter must still pass the filter
    pairs = objective.step.plain_pairs(pulse_batch(objective, [rate_hz])["clips"], torch.tensor([PAPER_RATIOS]))
    pixel_values, sentences = (
        objective.network.map_maker.pixel_values(pairs.seen.maps[0]),
        objective.text.sentences(pairs.ratios[0]),
    )
    assert len(set(sentences)) == 7
    for picture, sentence in zip(pixel_values, sentences, strict=True):
        subject, stated, baseline = re.fullmatch(
            r".*? on the (.*) side is (.*) times .* on the (\w+) side.*", sentence
        ).groups()
        assert subject.endswith("right")
        assert baseline == "left"
        stated = [float(Fraction(number)) for number in re.findall(r"[\d/]+", stated)]
        left, *others = (hertz_in(part) for part in picture.tensor_split(len(stated) + 1, dim=-1))
        assert [hertz / left for hertz in others] == pytest.approx(stated, rel=0.07), sentence


def test_a_clip_gives_six_pairs_with_three_prompts_each_encoded_once():
    objective, batches = build("--head", "column"), []
    objective.text_tower.register_forward_pre_hook(lambda module, inputs: batches.append(len(inputs[0])))
    objective.text.vision_to_joint.register_forward_pre_hook(lambda module, inputs: batches.append(len(inputs[0])))
    objective(**pulse_batch(objective, [1.2]))
    assert batches == [3, 6]


def test_only_the_visible_patches_reach_the_encoder():
    objective, lengths = build("--head", "column"), []
    objective.network.vision.blocks[0].register_forward_pre_hook(lambda module, x: lengths.append(x[0].shape[1]))
    objective(**pulse_batch(objective))
    assert lengths == [29, 29, 1 + round(0.4 * 28)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_own_template(tmp_path, encoding):
    (tmp_path / "mine.txt").write_text("the {side} beats\r\n{ratio} as fast\r\n", encoding=encoding)
    assert write_prompt(read_template(str(tmp_path / "mine.txt")), [0.75]) == "the right beats 3/4 as fast"


@given(st.lists(st.sampled_from(["{ratio}", "{side}", "{", "}", "{0}", "{ratio:d}", "{{", " word ", "é"]), max_size=5))
def test_a_template_is_refused_or_works(parts):
    try:
        template = read_template("".join(parts))
    except VlphysError as error:
        assert "--template" in str(error)
    else:
        assert write_prompt(template, [1.25])[slice(*ratio_span(template, [1.25]))] == "5/4"
