import json

import pytest
import torch
from helpers import SMALL_STEPS, assert_same_weights, build, cli, error_line, pulse_batch, train, weights
from safetensors.torch import save_file
from tiny_backbones import FAMILIES, MEAN, STD, tokenizer
from transformers import AutoProcessor, DistilBertModel

import vlphys
from vlphys.backbones.loading import load_backbone
from vlphys.modeling.loading import load_model, load_objective
from vlphys.vl.prompts import write_prompt, zero_shot_prompts

SENTENCES = [write_prompt("the {side} side is {ratio} times of that", [ratio]) for ratio in (0.5, 2)]


def close(first, second):
    torch.testing.assert_close(first, second, atol=2e-4, rtol=1e-4)


@pytest.fixture(scope="module", params=FAMILIES)
def family(request, tmp_path_factory):
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp(request.param)
    return folder, *FAMILIES[request.param](folder)


@torch.no_grad()
def test_the_wrapper_gives_the_librarys_embeddings(family):
    folder, library_vision, library_text = family
    objective, aligned = build("--backbone", folder).eval(), load_backbone(str(folder)).vision_projection is not None
    pixel_values, tower = torch.rand(2, 3, 224, 224), objective.text_tower
    vision, text = objective.network.vision(pixel_values).pooled, tower(*tower.tokenize(SENTENCES)).pooled
    if aligned:
        vision, text = objective.text.vision_to_joint(vision), objective.text.text_to_joint(text)
    close(vision, library_vision((pixel_values - torch.tensor(MEAN).view(3, 1, 1)) / torch.tensor(STD).view(3, 1, 1)))
    close(text, library_text(tower.spelled_out(SENTENCES) if tower.spec["family"].startswith("siglip") else SENTENCES))


@torch.no_grad()
def test_hidden_patches_have_no_say_and_visible_ones_keep_their_place(family):
    tower = load_backbone(str(family[0])).vision.eval()
    size = tower.patch_size
    pixel_values, order = torch.rand(2, 3, 2 * size, 4 * size), torch.stack([torch.randperm(8), torch.randperm(8)])
    close(tower(pixel_values, order).tokens, tower(pixel_values).tokens.take_along_dim(order[..., None], 1))
    top_row, changed = torch.arange(4).expand(2, -1), pixel_values.clone()
    changed[:, :, size:] = 0
    close(tower(changed, top_row).tokens, tower(pixel_values, top_row).tokens)


def test_it_trains_saves_and_reloads_to_the_same_output(family, tmp_path):
    objective = build("--backbone", family[0], "--negatives", "resample").train()
    batch, before = pulse_batch(objective), [next(tower.blocks[-1].parameters()).clone() for tower in objective.towers]
    objective(**batch)["loss"].backward()
    torch.optim.AdamW(objective.parameters(), 1e-3, weight_decay=0).step()
    for tower, start in zip(objective.towers, before, strict=True):
        assert not torch.equal(next(tower.blocks[-1].parameters()), start)

    objective.eval().save_pretrained(tmp_path)
    assert weights(tmp_path).keys() == objective.state_dict().keys()  # or the Trainer could not resume
    clips, ratios = batch["clips"][:, :224], torch.tensor([[0.5], [2.0]])
    close(load_model(tmp_path)(clips).waveform, objective.network(clips).waveform)
    close(load_objective(tmp_path).text.encode(ratios).joint, objective.text.encode(ratios).joint)


@pytest.mark.parametrize("kind", ["lora", "vpt", "coop", "bottleneck"])
def test_each_adapter_gets_a_gradient_and_merges(family, kind):
    objective = build("--backbone", family[0], "--peft", kind, "--peft_size", 2, "--negatives", "resample")
    model, batch = objective.with_adapter().train(), pulse_batch(objective, [1.2])
    objective.activation_checkpointing_enable()
    model(**batch)["loss"].backward()
    marks = {"lora": "lora_B", "coop": "trainable_tokens_delta", "vpt": ".prompts.", "bottleneck": ".bottlenecks."}
    own = {n: p for n, p in model.named_parameters() if marks[kind] in n and p.requires_grad}
    for tower in {"vpt": ["vision"], "coop": ["tower"]}.get(kind, ["vision", "tower"]):
        assert any(p.grad is not None and p.grad.any() for name, p in own.items() if f".{tower}." in name)
    torch.optim.SGD(own.values(), 0.01).step()

    def loss(of):
        torch.manual_seed(0)
        return of.eval()(**batch)["loss"].detach()

    torch.testing.assert_close(loss(model), loss(model.merge_and_unload()), atol=1e-3, rtol=1e-3)


def test_a_bert_like_encoder_without_a_pooler_or_token_types(tmp_path):
    _, library_text = FAMILIES["vit"](tmp_path, text_class=DistilBertModel)
    tower = build("--backbone", tmp_path / "vision", "--text_backbone", tmp_path / "text").text_tower.eval()
    close(tower(*tower.tokenize(SENTENCES)).pooled, library_text(SENTENCES))


def test_random_init_keeps_only_the_architecture(tmp_path):
    FAMILIES["vit"](tmp_path)
    pretrained, fresh = (build("--backbone", tmp_path, *flags).network.vision for flags in ([], ["--random_init"]))
    assert all(
        a.shape == b.shape and not torch.equal(a, b)
        for a, b in zip(pretrained.parameters(), fresh.parameters(), strict=True)
    )


def test_zero_shot_is_the_weighted_mean_of_five_frequencies(dataset, video, tmp_path):
    _, library_text = FAMILIES["clip"](tmp_path / "clip")
    run = train(tmp_path / "run", "--backbone", tmp_path / "clip", "--zero_shot", "--data", dataset, *SMALL_STEPS)
    model = load_model(run)
    clips = pulse_batch(load_objective(run))["clips"][:, :224]
    pixel_values = model.map_maker.pixel_values(model.map_maker.maps(clips))
    pooled = model.pulse_head.to_joint(model.vision(pixel_values).pooled)
    likeness = torch.cosine_similarity(pooled[:, None], library_text(zero_shot_prompts()), dim=-1)
    close(model(clips).rate_bpm, (likeness / 0.07).softmax(1) @ torch.tensor([30.0, 60, 90, 120, 150]))
    prediction = vlphys.pipeline(run, min_confidence=0)(video)
    assert prediction.waveform is None
    rates_bpm = model(**AutoProcessor.from_pretrained(run)(video)).rate_bpm
    assert prediction.heart_rate_bpm == pytest.approx(rates_bpm.mean().item(), abs=0.5)
    assert json.loads((run / "metrics.json").read_text())["steps"] == 0


def test_a_backbone_never_falls_back_to_random_weights_or_an_empty_tokenizer(tmp_path):
    FAMILIES["vit"](tmp_path)
    for file in (tmp_path / "text").glob("tokenizer*"):
        file.unlink()
    with pytest.raises(vlphys.VlphysError, match="holds no tokenizer"):
        load_backbone(str(tmp_path))
    tokenizer().save_pretrained(tmp_path / "text")
    save_file(
        {k: v for k, v in weights(tmp_path / "vision").items() if "cls_token" not in k},
        tmp_path / "vision/model.safetensors",
    )
    with pytest.raises(vlphys.VlphysError, match=r"missing weights: embeddings\.cls_token"):
        load_backbone(str(tmp_path))


def test_without_the_hub_the_error_names_the_way_out(dataset, tmp_path, capsys):
    assert cli("train", "vlphys", "--data", dataset, "--output_dir", tmp_path / "run") == 1
    line = error_line(capsys)
    assert "facebook/dinov2-small" in line
    assert "--backbone tiny" in line


def test_weights_saved_from_data_parallel_load(tmp_path):
    FAMILIES["clip"](tmp_path)
    before = load_backbone(str(tmp_path)).vision.state_dict()
    save_file({f"module.{key}": value.clone() for key, value in weights(tmp_path).items()}, tmp_path / "other")
    (tmp_path / "other").replace(tmp_path / "model.safetensors")
    assert_same_weights(load_backbone(str(tmp_path)).vision.state_dict(), before)


def test_each_ratio_keeps_its_own_prompt_in_the_familys_tokenizer(family):
    objective = build("--backbone", family[0])
    ratios = torch.tensor(objective.settings.all_ratios)[:, None]
    ids, _ = objective.text_tower.tokenize(objective.text.sentences(ratios))
    assert len(ids.unique(dim=0)) == len(ratios)


def test_siglip_drops_punctuation_so_its_ratios_are_spelled_out(tmp_path):
    FAMILIES["siglip"](tmp_path)
    tower = build("--backbone", tmp_path).text_tower
    read = tower.tokenizer.batch_decode(tower.tokenize(["it is 1/2 times"])[0], skip_special_tokens=True)
    assert read == ["it is 1 over 2 times"]
