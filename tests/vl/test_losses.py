"""Each loss against values worked out by hand, or by plain loops over the paper's formula."""

import math

import numpy as np
import pytest
import torch
from helpers import band_spectrum, build, pulse_batch, sine, tensor

from vlphys.modeling import losses as shared
from vlphys.vl import face_lfa as lfa
from vlphys.vl import losses
from vlphys.vl.model import Seen
from vlphys.vl.text import Pairs
from vlphys.vl.variants import cosine_contrastive_loss

RNG = np.random.default_rng(0)


def test_frequency_contrastive_is_equation_3():
    waves = sine(np.array([1.2, 1.23, 0.9, 1.8, 2.4])) + 0.3 * RNG.standard_normal((5, 224))

    def term(a, b):
        return math.exp(np.mean((band_spectrum(waves[a]) - band_spectrum(waves[b])) ** 2) / 0.08)

    expected = math.log(term(0, 1) / sum(term(p, n) for p in (0, 1) for n in (2, 3, 4)) + 1)
    found = losses.frequency_contrastive_loss(tensor([waves[:2]]), tensor([waves[2:]]), 0.08, "mean", 224)
    assert found.item() == pytest.approx(expected, rel=1e-4)


def test_the_other_distances_on_pure_tones():
    waves = tensor(sine(np.array([1.0, 1.0, 2.0, 2.5]), 300))  # each has all its power in one bin
    summed = losses.frequency_contrastive_loss(waves[None, :2], waves[None, 2:], 1.0, "sum", 300)
    assert summed.item() == pytest.approx(math.log(1 + 1 / (4 * math.exp(2))), rel=1e-4)
    cosine = cosine_contrastive_loss(waves[None, :2], waves[None, 2:], 1.0, 300)
    assert cosine.item() == pytest.approx(math.log(1 + 2 / math.e), rel=1e-4)


def test_frequency_ranking_is_equation_4_on_the_papers_example():
    scores, ranks = [0.3, -0.2, -1.0, 2.0, 0.5], [3, 3, 1, 4, 2]
    pairs = [(q, c) for q in range(5) for c in range(5) if ranks[c] < ranks[q]]
    assert len(pairs) == 9
    expected = sum(math.log(1 + math.exp(scores[c] - scores[q])) for q, c in pairs) / 9
    found = losses.frequency_ranking_loss(tensor([scores]), tensor([[1, 1, 0.5, 1.5, 0.75]]))
    assert found.item() == pytest.approx(expected)


@pytest.mark.parametrize("scope", ["clip", "batch"])
def test_vision_text_never_treats_an_equal_prompt_as_a_negative(scope):
    ids = np.array([[0, 1, 2, 0, 1, 2], [2, 3, 4, 2, 3, 4]])
    pixel_values, texts = RNG.standard_normal((2, 6, 8)), RNG.standard_normal((5, 8))[ids]

    def likeness(a, b):
        return math.exp(pixel_values[a] @ texts[b] / np.linalg.norm(pixel_values[a]) / np.linalg.norm(texts[b]) / 0.07)

    expected, pairs = 0.0, list(np.ndindex(2, 6))
    for j in pairs:
        rivals = [k for k in pairs if ids[k] != ids[j] and (scope == "batch" or k[0] == j[0])]
        rivals += [j] if scope == "batch" else []
        expected -= math.log(likeness(j, j) / sum(likeness(j, k) for k in rivals))
        expected -= math.log(likeness(j, j) / sum(likeness(k, j) for k in rivals))
    found = losses.vision_text_loss(tensor(pixel_values), tensor(texts), torch.tensor(ids), 0.07, scope)
    assert found.item() == pytest.approx(expected / 12, rel=1e-4)


def test_reconstruction_is_the_mean_squared_error_of_the_whole_map():
    objective = build("--head", "column", "--vtc_weight", 0)
    last = objective.text.reconstruction.to_pixels
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.constant_(last.bias, 0.5)
    traces = RNG.standard_normal((2, 1, 1, 1, 3, 224))
    found = objective.step.text_losses(Pairs(tensor([[[0.5]], [[2]]]), Seen(tensor(traces), None, None, None)))
    assert found["reconstruction"].item() == pytest.approx(np.mean((traces - 0.5) ** 2), rel=1e-5)


@pytest.mark.parametrize("kind", ["random", "ratio"])
def test_masked_words_cost_the_log_of_the_vocabulary_at_chance(kind):
    objective = build("--mlm", kind)
    last, tower, seen = objective.text.word_filler.to_words, objective.text_tower, []
    for parameter in last.parameters():
        torch.nn.init.zeros_(parameter)
    tower.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0]))
    assert objective(**pulse_batch(objective))["mlm_loss"].item() == pytest.approx(math.log(last.out_features))
    for sentence in tower.tokenizer.batch_decode(seen[-1]):
        assert "[MASK]" in sentence
        if kind == "ratio":
            before, after = sentence.split("side is ")[0], sentence.split(" times of")[1]
            assert "[MASK]" not in before + after
            assert not any(character.isdigit() for character in sentence)


def test_equivariance_counts_only_the_overlap():
    waveform, positions = RNG.standard_normal(224), np.stack([np.arange(224) + 10.0, np.arange(224) * 1.5])
    views = RNG.standard_normal((2, 224))
    inside = positions <= 223
    expected = [
        np.corrcoef(v[m], np.interp(p[m], np.arange(224), waveform))[0, 1]
        for v, p, m in zip(views, positions, inside, strict=True)
    ]
    found = shared.equivariance_loss(tensor([waveform]), tensor([views]), tensor([positions]))
    assert found.item() == pytest.approx(1 - np.mean(expected), abs=1e-5)


def test_band_loss_is_the_share_of_power_outside():
    assert shared.band_loss(tensor(sine(1.5, 900) + 2 * sine(5.0, 900))).item() == pytest.approx(4 / 5, abs=0.005)


def test_frequency_ratio_loss():
    positives, negatives = tensor([sine(np.array([1.0, 1.25]))]), tensor([sine(np.array([2.0, 0.5]))])
    expected = (abs(2 / 1 - 1.5) + abs(2 / 1.25 - 1.5) + abs(0.5 / 1 - 0.5) + abs(0.5 / 1.25 - 0.5)) / 4
    assert shared.frequency_ratio_loss(positives, negatives, tensor([[1.5, 0.5]])).item() == pytest.approx(
        expected, abs=0.01
    )


def test_pearson_skips_missing_and_flat_labels():
    waves, label = RNG.standard_normal((3, 50)), RNG.standard_normal(50)
    inputs = tensor(waves).requires_grad_()
    found = shared.pearson_loss(inputs, tensor([label, np.full(50, np.nan), np.ones(50)]))
    found.backward()
    assert found.item() == pytest.approx(1 - np.corrcoef(waves[0], label)[0, 1], abs=1e-5)
    assert inputs.grad[0].any()
    assert not inputs.grad[1:].any()


def test_lfa_target_power_loss():
    wave = tensor(sine(2.5, 1200))  # whole cycles and no padding: all its power is in one bin
    assert lfa.target_power_loss(wave, tensor(1.0)).item() == pytest.approx(
        3 * math.log(2.6 / 1.1) - math.log(0.05), abs=1e-3
    )
    assert lfa.target_power_loss(wave, tensor(2.5)).item() == pytest.approx(-math.log(1.05), abs=1e-3)


def test_the_total_is_the_weighted_sum():
    parts = {
        "vtc": 1,
        "reconstruction": 2,
        "equivariance": 1.5,
        "fc": 3,
        "band": 0.5,
        "agreement": 4,
        "self_training": 7,
    }
    objective = build("--fr_weight", 0, *(word for name in parts for word in (f"--{name}_weight", parts[name])))
    found = {name: value.item() for name, value in objective(**pulse_batch(objective)).items()}
    assert found.keys() == {"loss", *(f"{name}_loss" for name in parts)}
    assert found["loss"] == pytest.approx(sum(weight * found[f"{name}_loss"] for name, weight in parts.items()))


def test_self_training_counts_only_the_samples_that_have_a_pseudo_label():
    waves, labels = RNG.standard_normal((2, 2, 50))
    labels[0, 30:] = labels[1] = np.nan
    found = shared.self_training_loss(tensor(waves), tensor(labels))
    assert found.item() == pytest.approx(1 - np.corrcoef(waves[0, :30], labels[0, :30])[0, 1], abs=1e-5)
