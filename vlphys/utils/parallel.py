"""Long work: in local processes or on any executor, such as Dask's, with its progress and its libraries' threads."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import cv2
import loky
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .errors import VlphysError, first_line

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_DEFAULT_WORKERS, AHEAD_PER_WORKER = 8, 3
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1")
AHEAD_ON_EXECUTOR, CONNECT_S, WATCH_EVERY_S = 128, 15, 2
LOST_SCHEDULER = "the Dask scheduler has gone; start it again, and the same command goes on from here"

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)

QUIET_S = 4.0

_lock, _restore, _users = threading.Lock(), ExitStack(), 0
_log_lock = threading.RLock()
_pools = cache(ThreadpoolController)


@contextmanager
def using_executor(executor: Executor | None) -> Iterator[None]:
    """Within it, `in_processes` hands its work to this executor."""
    token = _executor.set(executor or _executor.get())
    try:
        yield
    finally:
        _executor.reset(token)


@contextmanager
def cluster_executor(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at this address; None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise VlphysError(
            "--cluster needs Dask; install the extra `cluster`, or run `pip install distributed`"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VlphysError(f"--cluster {address}: no Dask scheduler answers there ({first_line(error)})") from error
    with client:
        yield client.get_executor(pure=False)


def on_executor(
    executor: Executor,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    if_it_dies: Callable[[Item], Result] | None = None,
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order. Only a few are under way at a time, so memory stays flat."""
    waiting, unfinished = deque(items), deque[tuple[Item, Future[Result]]]()
    client = getattr(executor, "_client", None)  # of a Dask executor
    if client is not None:
        _check_versions(client)
    try:
        while waiting or unfinished:
            while waiting and len(unfinished) < AHEAD_ON_EXECUTOR:
                unfinished.append((waiting[0], executor.submit(function, waiting.popleft())))
            item, future = unfinished.popleft()
            if (error := _outcome(future, client)) is None:
                yield item, future.result()
            elif client is not None and (client.status != "running" or "Cancelled" in type(error).__name__):
                raise VlphysError(LOST_SCHEDULER) from error
            elif if_it_dies and type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers
                yield item, if_it_dies(item)
            else:
                raise VlphysError(f"{item}: a worker failed ({type(error).__name__}: {first_line(error)})") from error
    finally:
        for _, future in unfinished:
            future.cancel()


def _check_versions(client: Any) -> None:
    """The scheduler unpacks each task too, so it needs vlphys as the workers do."""
    try:
        found = client.get_versions(packages=["vlphys"])
    except Exception as error:  # its errors of the network share no base class
        raise VlphysError(f"the Dask scheduler does not answer ({first_line(error)})") from error
    own = found["client"]["packages"]["vlphys"]
    for name, facts in {
        "scheduler": found["scheduler"],
        **{f"worker {n}": w for n, w in found["workers"].items()},
    }.items():
        if (version := facts["packages"].get("vlphys")) != own:
            has = f"has vlphys {version}" if version else "lacks vlphys"
            raise VlphysError(f"the cluster's {name} {has}; install vlphys {own} there, as it is here")


def _outcome(future: Future[Any], client: Any) -> BaseException | None:
    """The future's error, if any. Dask itself waits for ever, and in silence, for a worker that is gone."""
    has_warned = False
    while True:
        try:
            return future.exception(WATCH_EVERY_S if client else None)
        except CancelledError as error:
            if client is None:
                raise
            raise VlphysError(LOST_SCHEDULER) from error
        except TimeoutError:
            pass
        try:
            has_workers = client.status == "running" and bool(client.nthreads())
        except Exception as error:
            raise VlphysError(LOST_SCHEDULER) from error
        if client.status != "running":
            raise VlphysError(LOST_SCHEDULER)
        if not (has_workers or has_warned):
            logging.getLogger(__name__).warning("The cluster has no worker; waiting for one. Ctrl-C keeps what is done")
        has_warned = not has_workers


def worker_count(asked: int | None) -> int:
    """By default one for each core. A process of someone's pool may start none of its own."""
    if asked is not None and asked < 1:
        raise VlphysError(f"--workers {asked}: give 1 or more")
    return asked or (1 if multiprocessing.current_process().daemon else min(loky.cpu_count(), MAX_DEFAULT_WORKERS))


def in_processes(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int | None = None,
    in_order: bool = False,
    if_it_dies: Callable[[Item], Result] | None = None,
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, as it is done or `in_order`. With one worker or one item, no process is started.

    Args:
        if_it_dies: Gives the result of an item that kills its worker, so that the others go on.
    """
    if executor := _executor.get():
        yield from on_executor(executor, function, items, if_it_dies)
        return
    workers = min(worker_count(workers), len(items))
    if workers <= 1:
        yield from ((item, function(item)) for item in items)
        return
    waiting = deque(items)
    while suspects := (yield from _until_one_dies(function, waiting, workers, in_order)):
        if if_it_dies is None:
            names = ", ".join(map(str, suspects[:workers]))
            raise VlphysError(f"a worker died, probably on one of {names}; --workers 1 shows which")
        for suspect in suspects:  # each by itself, to find the one at fault
            if (yield from _until_one_dies(function, deque([suspect]), 1, in_order)):
                yield suspect, if_it_dies(suspect)


def _until_one_dies(
    function: Callable[[Item], Result], waiting: deque[Item], workers: int, in_order: bool
) -> Generator[tuple[Item, Result], None, list[Item]]:
    """Takes items from `waiting`. Returns those that were begun and not finished, if a worker died."""
    # Unlike the standard library's, loky's workers don't run the user's script again.
    executor = loky.ProcessPoolExecutor(workers, env=ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),))
    unfinished: dict[Future[Result], Item] = {}
    try:
        while waiting or unfinished:  # results are large, so workers get only a little ahead of whoever takes them
            while waiting and len(unfinished) < AHEAD_PER_WORKER * workers:
                unfinished[executor.submit(function, waiting[0])] = waiting[0]
                waiting.popleft()
            future = next(iter(unfinished) if in_order else as_completed(unfinished))
            result = future.result()
            yield unfinished.pop(future), result
    except BrokenExecutor:
        return list(unfinished.values()) or [waiting.popleft()]
    finally:
        executor.shutdown(kill_workers=True)
    return []


def _start_worker(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def end_with_parent() -> None:
        # Windows keeps a dead parent's id, but gives its workers a handle to wait on.
        if (process := multiprocessing.parent_process()) and process.sentinel is not None:
            process.join()
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def progress(items: Iterable[Item], title: str, unit: str, total: int | None = None) -> "tqdm[Item]":
    """The items, with a bar on standard error once they have taken a few seconds."""
    return tqdm(items, title, total, leave=False, mininterval=1, unit=unit, delay=QUIET_S)


@contextmanager
def one_thread_each() -> Iterator[None]:
    """For OpenCV and BLAS, whose idle threads would spin and starve the decoder. Several threads may be within it."""
    global _users
    with _lock:
        if not _users:
            _restore.callback(cv2.setNumThreads, cv2.getNumThreads())
            _restore.enter_context(_pools().limit(limits=1, user_api="blas"))
            cv2.setNumThreads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


@contextmanager
def quiet_opencv() -> Iterator[None]:
    """One thread at a time, as the level of the log belongs to the whole process."""
    set_level = getattr(cv2.utils, "logging", cv2).setLogLevel  # it moved in 4.13
    with _log_lock:
        level = set_level(0)
        try:
            yield
        finally:
            set_level(level)
