"""Training and scoring from Python. The command line and the recipes do the same with the same flags."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from .utils.errors import VlphysError
from .utils.files import read_json
from .utils.parallel import cluster_executor, using_executor

if TYPE_CHECKING:
    from datasets import DatasetDict
    from peft import PeftModel
    from transformers import TrainingArguments

    from .evaluation.evaluate import Evaluation
    from .modeling.base import MethodModel, Objective


@dataclass(frozen=True)
class Run:
    """A finished run, as `train` returns it.

    Attributes:
        folder: What `--model` and `vlphys.pipeline` take.

    Examples:
        >>> vlphys.Run(Path("runs/mine")).metrics["labels"]
        'none'
    """

    folder: Path

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`. Its `reading` says how the rates were read."""
        from .compat import reading_of

        stored = read_json(self.folder / "metrics.json")
        return stored | {"reading": reading_of(stored)}

    @cached_property
    def model(self) -> "MethodModel":
        """The network that predicts, as `AutoModel.from_pretrained` gives it."""
        from .modeling.loading import load_model

        if "folds" in self.metrics:
            raise VlphysError(f"{self.folder}: each fold has its own model; load one such as {self.folder / 'fold-1'}")
        return load_model(self.folder)


def train(
    method: str = "vlphys",
    *,
    args: "TrainingArguments | None" = None,
    peft_config: Any = None,
    callbacks: Sequence[Any] = (),
    executor: Executor | None = None,
    **flags: Any,
) -> Run:
    """Train a method, save it, and score it on the held-out subjects.

    Args:
        method: A registered method.
        args: Its values that differ from the Trainer's own defaults count as flags. For the others the preset holds, so
            give `learning_rate=5e-5` as a flag.
        peft_config: A peft config, such as `peft.LoraConfig(r=8)`.
        callbacks: Any `transformers.TrainerCallback`.
        executor: Tracks the faces, in place of local processes.
        **flags: Any flag of `vlphys train METHOD --help_all`. `--no_text` is `text=False`.

    Returns:
        The finished run.

    Examples:
        >>> run = vlphys.train("vlphys", data="videos", backbone="tiny", max_steps=0, output_dir="runs/start")
        >>> run.metrics["learned"]
        False
    """
    from .training.plan import flags_of, resolve_plan
    from .training.run import run_plan

    plan = resolve_plan(method, (flags_of(args) if args else {}) | flags, None, peft_config, callbacks)
    with using_executor(executor):
        return Run(run_plan(plan))


def build_model(
    method: str = "vlphys", *, peft_config: Any = None, seed: int | None = None, **settings: Any
) -> "Objective | PeftModel":
    """Build the model that `train` would start from, for `PulseTrainer`.

    Args:
        method: A registered method.
        peft_config: A peft config to adapt it with.
        seed: Seeds the weights that start at random.
        **settings: Any of the method's own flags. VL-phys's backbone is `tiny` unless one is named.

    Returns:
        The method's objective or, with an adapter, a `peft.PeftModel` around it.

    Examples:
        >>> vlphys.build_model("vlphys", num_negatives=2).settings.num_negatives
        2
    """
    import transformers

    from .training.plan import resolve_plan
    from .training.run import build_objective, log_notices

    plan = resolve_plan(method, settings, None, peft_config)
    if foreign := settings.keys() - {field.name for field in fields(plan.settings)}:
        raise VlphysError(f"{min(foreign)} is no setting of the model; give it to vlphys.train or TrainingArguments")
    if plan.stages:
        raise VlphysError(f"{method} trains in stages; choose stage= from {', '.join(plan.settings.stages)}")
    log_notices(plan)
    if seed is not None:
        transformers.set_seed(seed)
    return cast("Objective | PeftModel", build_objective(plan).with_adapter(peft_config))


def load_dataset(
    data: str | Path,
    *,
    layout: str | None = None,
    test_share: float | None = None,
    split_seed: int = 0,
    split_file: str | Path | None = None,
) -> "DatasetDict":
    """List a dataset and split it by subject, as `train` does. No video is decoded.

    Args:
        data: A dataset's folder, a manifest, or `hf://datasets/USER/NAME`.
        layout: The name of its reader, if it is not to be recognised.
        test_share: The share of the subjects to hold out. Default: the dataset's usual ones, else 0.3.
        split_seed: Seeds that draw.
        split_file: A JSON file with the subjects under train, validation and test.

    Returns:
        A split for each part, with a row for each recording: `video`, `subject`, `name`, `has_label` and its groups.

    Examples:
        >>> vlphys.load_dataset("videos").num_rows
        {'train': 3, 'test': 1}
    """
    from .data.readers import read_corpus
    from .data.rows import rows_of_corpus
    from .data.splits import for_the_usual_split, read_split_file, split_subjects

    if test_share is not None and (split_file or not 0 <= test_share < 1):
        raise VlphysError("give a test_share from 0 to under 1, or a split_file, and not both")
    corpus = read_corpus(data, layout)
    corpus = corpus if split_file or test_share is not None else for_the_usual_split(corpus)
    split = read_split_file(Path(split_file), corpus) if split_file else split_subjects(corpus, split_seed, test_share)
    return rows_of_corpus(corpus, split, str(data), layout)


def evaluate(model: Any, data: Any, **options: Any) -> dict[str, Any]:
    """Score one model against a dataset's contact sensor.

    Args:
        model: Whatever `vlphys.pipeline` takes, or a `Run`.
        data: A dataset's folder or manifest, or a split of `load_dataset`, of which everyone is scored.
        **options: The command's flags, such as `split="all"`, `corruptions="all"` or `report="report.html"`.

    Returns:
        The scores that `vlphys evaluate --json` prints.

    Examples:
        >>> vlphys.evaluate("bundled", "videos", split="all")["people"]
        4
    """
    return evaluate_models([model], data, **options)[0].summary


def evaluate_models(
    models: Sequence[Any],
    data: Any,
    *,
    split: Literal["test", "all"] = "test",
    split_file: str | Path | None = None,
    window: float = 20.0,
    hop: float = 5.0,
    per: Literal["window", "video", "frame"] = "window",
    reading: Literal["beats", "peak"] = "beats",
    band: Sequence[float] | None = None,
    min_confidence: float | None = None,
    seed: int = 0,
    skip_damaged: bool = False,
    skip_bad_reference: bool = False,
    report: str | Path | None = None,
    windows: str | Path | None = None,
    device: str | None = None,
    layout: str | None = None,
    workers: int | None = None,
    cache_dir: str | Path | None = None,
    corruptions: str | Sequence[str] | None = None,
    cluster: str | None = None,
    executor: Executor | None = None,
    roi: str | Sequence[int] | None = None,
) -> list["Evaluation"]:
    """Several models on the same recordings and windows."""
    from .data.readers import read_corpus
    from .data.recording import with_roi
    from .data.rows import corpus_of_rows
    from .data.splits import for_the_usual_split
    from .evaluation.corruptions import chosen_corruptions
    from .evaluation.evaluate import evaluate as score
    from .evaluation.evaluate import note_who_was_seen, subjects_to_score, write_window_tables
    from .evaluation.scoring import ScoringSettings
    from .measuring import load_estimator
    from .signal.filters import COMMON_BAND_HZ, band_in_hz
    from .vitals.confidence import checked_min_confidence

    if split not in ("test", "all") or (split == "all" and split_file):
        raise VlphysError(f"--split {split}: give test, with or without --split_file, or all without it")
    if windows and Path(windows).resolve() in (Path(str(data)).resolve(), Path(str(data), "manifest.csv").resolve()):
        raise VlphysError(f"{windows}: is the dataset's manifest; write to another file")
    corruptions = chosen_corruptions(corruptions)
    if seed < 0:
        raise VlphysError(f"--seed {seed}: give 0 or more")
    band_hz = COMMON_BAND_HZ if reading == "peak" and band is None else band_in_hz(band)  # as the field searches
    settings = ScoringSettings(
        float(window),
        float(hop),
        per,
        band_hz,
        True,
        skip_bad_reference,
        checked_min_confidence(min_confidence),
        reading,
    )
    corpus, split = (corpus_of_rows(data), "all") if hasattr(data, "features") else (read_corpus(data, layout), split)
    corpus = with_roi(corpus if split_file or split == "all" else for_the_usual_split(corpus), roi)
    models = [model.folder if isinstance(model, Run) else model or "bundled" for model in models]
    names = [str(model) if isinstance(model, str | Path) else type(model).__name__ for model in models]
    estimators = {name: load_estimator(model, device=device) for name, model in zip(names, models, strict=True)}
    subjects, rule = subjects_to_score(
        corpus, estimators.values(), split, Path(split_file) if split_file else None, seed
    )
    options: dict[str, Any] = {"seed": seed, "workers": workers, "skip_damaged": skip_damaged, "cache_dir": cache_dir}
    with cluster_executor(cluster) as remote, using_executor(remote or executor):
        evaluations = score(estimators, corpus, subjects, settings, corruptions=corruptions, **options)
    for evaluation, estimator in zip(evaluations, estimators.values(), strict=True):
        evaluation.summary["split"] = {"rule": rule, "people": subjects}
        note_who_was_seen(evaluation.summary, estimator, corpus)
    if windows:
        write_window_tables(evaluations, Path(windows))
    if report:
        from .evaluation.report import write_report

        write_report(evaluations, Path(report))
    return evaluations
