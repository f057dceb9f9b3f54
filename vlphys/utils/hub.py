"""Folders from and to the Hugging Face Hub."""

import logging
from pathlib import Path

from .errors import VlphysError, first_line

logger = logging.getLogger(__name__)

PROBE_TIMEOUT_S = 5
DOWNLOADED = ["*.json", "*.txt", "*.model", "*.safetensors"]
NOT_DOWNLOADED = ["onnx/*", "coreml/*", "openvino/*", "checkpoint-*"]
# A push is an allow-list, so that no video, face or label (nor the plot of the labels) can leave the machine.
_CHECKPOINT_FILES = ["config.json", "model*.safetensors", "model.safetensors.index.json", "tokenizer/*"]
PUSHED = [
    *_CHECKPOINT_FILES,
    "README.md",
    "adapter/adapter_*",
    *[f"{folder}/{name}" for folder in ("adapter", "adapter/base") for name in _CHECKPOINT_FILES],
]


def local_folder(name: str | Path, hint: str, revision: str | None = None) -> Path:
    """A folder as it is, or the download of a Hub id, which may end in `@revision`.

    Args:
        hint: What the error tells the user to do if neither works.
    """
    if Path(name).expanduser().is_dir():
        return Path(name).expanduser()
    from huggingface_hub import HfApi, errors, snapshot_download
    from huggingface_hub.utils import validate_repo_id

    repo_id, _, named_revision = str(name).partition("@")
    revision = revision or named_revision or None
    try:
        validate_repo_id(repo_id)
    except ValueError:
        raise VlphysError(f"{name}: no such folder, and not a Hub id; {hint}") from None

    unreachable = None
    try:
        HfApi().model_info(repo_id, revision=revision, timeout=PROBE_TIMEOUT_S)
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError) as error:
        raise VlphysError(f"{name}: no such folder, and not on the Hub (or private); {hint}") from error
    except Exception as error:  # offline mode, DNS, proxies, time-outs and server errors share no base class
        unreachable = first_line(error)

    def download(patterns: list[str]) -> Path:
        return Path(
            snapshot_download(
                repo_id,
                revision=revision,
                allow_patterns=patterns,
                ignore_patterns=NOT_DOWNLOADED,
                local_files_only=unreachable is not None,
            )
        )

    try:
        folder = download(DOWNLOADED)
        return folder if any(folder.rglob("*.safetensors")) else download([*DOWNLOADED, "*pytorch_model*.bin"])
    except Exception as error:
        cause = "the Hub cannot be reached and no copy is cached" if unreachable else first_line(error)
        raise VlphysError(f"{name}: no such folder, and {cause}; {hint}") from error


def check_login(token: str | None = None) -> str:
    """The user's name on the Hub. Raises if there is no token, or one that cannot write."""
    from huggingface_hub import HfApi, get_token

    token = token or get_token()
    if not token:
        raise VlphysError("pushing to the Hub needs a token; run `hf auth login` or set HF_TOKEN")
    try:
        user = HfApi().whoami(token)
    except Exception as error:
        raise VlphysError(f"the Hub did not accept the token ({first_line(error)}); run `hf auth login`") from error
    if user.get("auth", {}).get("accessToken", {}).get("role") == "read":
        raise VlphysError("the Hub token is read-only; run `hf auth login` with one that can write")
    return str(user["name"])


def push_folder(
    folder: Path,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
) -> str:
    """Upload a run's checkpoint, adapter and model card in one commit, and return the commit's address."""
    from huggingface_hub import HfApi

    if not (folder / "config.json").is_file():
        raise VlphysError(f"{folder}: holds no config.json; give the folder of a finished run")
    check_login(token)
    api = HfApi(token=token)
    try:
        repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if revision and not create_pr:
            api.create_branch(repo_id, branch=revision, exist_ok=True)
        commit = api.upload_folder(
            repo_id=repo_id,
            folder_path=folder,
            allow_patterns=PUSHED,
            revision=revision,
            commit_message=commit_message or "Upload with vlphys",
            create_pr=create_pr,
        )
    except Exception as error:
        raise VlphysError(f"{repo_id}: the push failed ({first_line(error)})") from error
    return str(commit.commit_url)
