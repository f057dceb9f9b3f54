"""Work on several videos at once, a process for each."""

import signal
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from typing import TypeVar

import loky

from .errors import VlphysError

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_DEFAULT_WORKERS, AHEAD_PER_WORKER = 8, 3
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1")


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
    if workers is not None and workers < 1:
        raise VlphysError(f"--workers {workers}: give 1 or more")
    workers = min(workers or min(loky.cpu_count(), MAX_DEFAULT_WORKERS), len(items))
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
    executor = loky.ProcessPoolExecutor(workers, env=ONE_THREAD, initializer=_leave_ctrl_c_to_the_parent)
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


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
