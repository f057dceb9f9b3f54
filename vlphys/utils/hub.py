"""Folders from and to the Hugging Face Hub."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from .errors import VlphysError, first_line

logger = logging.getLogger(__name__)
Result = TypeVar("Result")

PROBE_TIMEOUT_S, RETRY_WAITS_S, MAX_WAIT_S = 10, (1, 3), 30
PASSING_FAULTS = (408, 429, 500, 502, 503, 504)
DOWNLOADED = ["*.json", "*.txt", "*.model", "*.safetensors"]
NOT_DOWNLOADED = ["onnx/*", "coreml/*", "openvino/*", "checkpoint-*"]


def local_folder(
    name: str | Path, hint: str, revision: str | None = None, check: Callable[[Path], None] | None = None
) -> Path:
    """A folder as it is, or the download of a Hub id, which may end in `@revision`. A download is named by its commit.

    Args:
        hint: What the error tells the user to do if neither works.
        check: Is shown a download's configs before any weight is fetched, and may raise.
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
    unreachable, listing = None, None
    try:
        listing = _retried(lambda: HfApi().model_info(repo_id, revision=revision, timeout=PROBE_TIMEOUT_S))
    except Exception as error:  # offline mode, DNS, proxies, time-outs and server errors share no base class
        if _status(error) in (401, 403, 404):
            raise VlphysError(f"{name}: no such folder, and {_refusal(error)}; {hint}") from error
        unreachable = reason_of(error)

    def download(patterns: list[str]) -> Path:
        options: dict[str, Any] = {"allow_patterns": patterns, "ignore_patterns": NOT_DOWNLOADED}
        offline = unreachable is not None
        with _progress_of_download(repo_id, listing, patterns):
            return Path(
                _retried(lambda: snapshot_download(repo_id, revision=revision, local_files_only=offline, **options))
            )

    try:
        if check:
            check(download(["*.json"]))
        folder = download(DOWNLOADED)
        # open_clip's weights may stand beside those of transformers, which then have only the older format.
        has_weights = any(not path.name.startswith("open_clip") for path in folder.rglob("*.safetensors"))
        only_open_clip = any(folder.glob("open_clip*.safetensors")) and not (folder / "config.json").is_file()
        if not has_weights and not only_open_clip:
            prefix = "" if any(folder.glob("*.safetensors")) else "*"
            folder = download([*DOWNLOADED, f"{prefix}pytorch_model*.bin"])
    except VlphysError:
        raise
    except Exception as error:
        cause = f"the Hub cannot be reached ({unreachable}) and no copy is cached" if unreachable else reason_of(error)
        cause = _refusal(error) if isinstance(error, errors.GatedRepoError) else cause
        raise VlphysError(f"{name}: no such folder, and {cause}; {hint}") from error
    if unreachable and "offline" not in unreachable.lower():
        logger.warning("Warning: the Hub cannot be reached (%s); using the cached copy of %s", unreachable, name)
    return folder


@contextmanager
def _progress_of_download(repo_id: str, listing: Any, patterns: list[str]) -> Iterator[None]:
    """Show the Hub's bars if weights will be fetched, and none otherwise."""
    from huggingface_hub import constants, try_to_load_from_cache, utils

    names = [file.rfilename for file in listing.siblings or []] if listing else []
    wanted = utils.filter_repo_objects(names, allow_patterns=patterns, ignore_patterns=NOT_DOWNLOADED)
    fetches_weights = any(
        name.endswith((".safetensors", ".bin")) and not try_to_load_from_cache(repo_id, name, revision=listing.sha)
        for name in wanted
    )
    if fetches_weights:
        logger.info("Downloading %s", repo_id)
    if constants.HF_HUB_DISABLE_PROGRESS_BARS is not None:  # the user has decided
        yield
        return
    were_shown = not utils.are_progress_bars_disabled()
    (utils.enable_progress_bars if fetches_weights else utils.disable_progress_bars)()
    try:
        yield
    finally:
        (utils.enable_progress_bars if were_shown else utils.disable_progress_bars)()


def reason_of(error: BaseException) -> str:
    """The server's own words, where it sent any."""
    status, message = _status(error), getattr(error, "server_message", None)
    if status is None:
        return first_line(error)
    return f"HTTP {status}: {' '.join(str(message or error.response.reason_phrase).split())}"  # type: ignore[attr-defined]


def _status(error: BaseException) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _refusal(error: Exception) -> str:
    from huggingface_hub import errors

    reason = reason_of(error)
    if isinstance(error, errors.GatedRepoError):
        return f"it is gated on the Hub ({reason}): accept its terms there and run `hf auth login`"
    if _status(error) == 401 and any(word in reason.lower() for word in ("credentials", "token")):
        return f"the Hub did not accept the token ({reason}): run `hf auth login`"
    return f"not on the Hub, or private ({reason})"


def _retried(request: Callable[[], Result]) -> Result:
    """Try again after a time-out, a broken connection or a busy server. A refusal, or no network, fails at once."""
    for wait_s in RETRY_WAITS_S:
        try:
            return request()
        except Exception as error:
            passing = type(error).__name__ in ("ReadTimeout", "ReadError", "RemoteProtocolError")
            if not passing and _status(error) not in PASSING_FAULTS:
                raise
            asked = getattr(getattr(error, "response", None), "headers", {}).get("Retry-After", "")
            logger.warning("The Hub did not answer (%s); trying again", reason_of(error))
            time.sleep(min(int(asked), MAX_WAIT_S) if asked.isdecimal() else wait_s)
    return request()


def check_login(token: str | None = None, repo_id: str | None = None) -> str:
    """The user's name on the Hub. Raises if there is no token, or one that cannot write (to `repo_id`)."""
    from huggingface_hub import HfApi, get_token

    token = token or get_token()
    if not token:
        raise VlphysError("pushing to the Hub needs a token; run `hf auth login` or set HF_TOKEN")
    try:
        user = _retried(lambda: HfApi().whoami(token))
    except Exception as error:
        cause = error.__cause__ if error.__cause__ and _status(error.__cause__) else error
        if _status(cause) in (401, 403):
            raise VlphysError(f"the Hub did not accept the token ({reason_of(cause)}); run `hf auth login`") from error
        raise VlphysError(f"the Hub cannot be reached to check the token ({reason_of(cause)})") from error
    name = str(user["name"])
    target = repo_id if repo_id is None or "/" in repo_id else f"{name}/{repo_id}"
    if not _may_write(user.get("auth", {}).get("accessToken", {}), target):
        raise VlphysError(
            f"the Hub token is read-only for {target or name}; run `hf auth login` with one that can write"
        )
    return name


def _may_write(token: dict[str, Any], repo_id: str | None) -> bool:
    if token.get("role") != "fineGrained":
        return token.get("role") != "read"
    places = {repo_id.lower(), repo_id.lower().partition("/")[0]} if repo_id else None
    return any(
        "repo.write" in scope.get("permissions", [])
        and (places is None or scope.get("entity", {}).get("name", repo_id).lower() in places)
        for scope in token.get("fineGrained", {}).get("scoped", [])
    )


def push_folder(
    folder: Path,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
    replaced: list[str] | None = None,
) -> str:
    """Upload all of a folder in one commit, and return the commit's address.

    Args:
        replaced: Patterns of the repository's files that are removed unless the folder has them.
    """
    from huggingface_hub import HfApi

    check_login(token, None if create_pr else repo_id)
    api = HfApi(token=token)

    def push() -> Any:
        full_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if revision and not create_pr:
            api.create_branch(full_id, branch=revision, exist_ok=True)
        return api.upload_folder(
            repo_id=full_id,
            folder_path=folder,
            revision=revision,
            commit_message=commit_message or "Upload with vlphys",
            create_pr=create_pr,
            delete_patterns=replaced,
        )

    try:
        return str(_retried(push).commit_url)
    except Exception as error:
        raise VlphysError(f"{repo_id}: the push failed ({reason_of(error)})") from error
