"""Work on several videos at once, a process for each."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from itertools import islice
from typing import TypeVar

import loky

from .errors import VlphysError

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_DEFAULT_WORKERS, AHEAD_PER_WORKER = 8, 3
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1")


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None, in_order: bool = False
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, as it is done or `in_order`. With one worker or one item, no process is started."""
    if workers is not None and workers < 1:
        raise VlphysError(f"--workers {workers}: give 1 or more")
    workers = min(workers or min(loky.cpu_count(), MAX_DEFAULT_WORKERS), len(items))
    if workers <= 1:
        yield from ((item, function(item)) for item in items)
        return
    # Unlike the standard library's, loky's workers don't run the user's script again.
    executor = loky.ProcessPoolExecutor(workers, env=ONE_THREAD)
    waiting = iter(items)
    unfinished: dict[Future[Result], Item] = {}
    try:
        while True:  # results are large, so workers get only a little ahead of whoever takes them
            for item in islice(waiting, AHEAD_PER_WORKER * workers - len(unfinished)):
                unfinished[executor.submit(function, item)] = item
            if not unfinished:
                return
            future = next(iter(unfinished) if in_order else as_completed(unfinished))
            result = future.result()
            yield unfinished.pop(future), result
    except BrokenExecutor as error:
        suspects = ", ".join(map(str, list(unfinished.values())[:workers]))
        raise VlphysError(f"a worker died, probably on one of {suspects}; --workers 1 shows which") from error
    finally:
        executor.shutdown(kill_workers=True)
