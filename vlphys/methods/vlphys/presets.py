"""Default flags for each set-up. Flags that the user gives win over all of them."""

from ...modeling.settings import Flags

SCHEDULE = {"lr_scheduler_type": "cosine", "warmup_steps": 0.1, "weight_decay": 0.01, "adam_beta2": 0.95}
PRETRAINED = SCHEDULE | {"max_steps": 2000, "learning_rate": 1e-4, "per_device_train_batch_size": 16}
TINY_PRESET = SCHEDULE | {
    "max_steps": 800,
    "vtc_temperature": 0.1,
    "learning_rate": 2e-3,
    "per_device_train_batch_size": 8,
    "tvr_width": 32,
}
CONTINUED = {"max_steps": 400}
ADAPTER = {"learning_rate": 1e-3}
PAPER = {
    "head": "g",
    "map_height": 224,
    "gain_window_s": 0.0,
    "max_speed": 1.0,
    "negatives": "lfa",
    "tvr_text": "summary",
    "vtc_scope": "clip",
    "vtc_spectra": False,
    "fc_distance": "mean",
    "rank_from": "waveforms",
    "equivariance_weight": 0.0,
    "band_weight": 0.0,
    "num_train_epochs": 100,
    "learning_rate": 5e-5,
    "lr_scheduler_type": "constant",
    "weight_decay": 0.01,  # the paper names none; this is AdamW's own
    "max_grad_norm": 0.0,
    "total_batch_size": 16,
}


def preset_flags(chosen: Flags, tiny: bool) -> Flags:
    if chosen.get("preset") == "paper":
        return PAPER
    flags: Flags = dict(TINY_PRESET if tiny else PRETRAINED)
    if chosen.get("init_from"):
        flags |= CONTINUED | {"learning_rate": flags["learning_rate"] / 3}
    return flags | (ADAPTER if chosen.get("peft") else {})


def implied_flags(chosen: Flags) -> Flags:
    flags: Flags = {}
    if chosen.get("text") is False:
        flags |= {"vtc_weight": 0.0, "reconstruction_weight": 0.0, "mlm": "off", "mlm_weight": 0.0}
    if "mlm" in chosen:
        flags["mlm_weight"] = float(chosen["mlm"] != "off")
    if chosen.get("labelled_fraction"):
        flags["pearson_weight"] = 1.0
    if chosen.get("head", "column") != "column":
        flags["vtc_spectra"] = False
    if chosen.get("maps") == "video":
        flags |= {"template": "video", "map_height": None}
    if chosen.get("lfa"):
        flags["negatives"] = "lfa"
    if chosen.get("negatives") == "resample":
        flags["lfa"] = None
    return flags
