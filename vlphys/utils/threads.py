"""Keeping libraries' thread pools out of work that comes in small pieces, and OpenCV's log out of the output."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import cv2
from threadpoolctl import ThreadpoolController

_lock, _restore, _users = threading.Lock(), ExitStack(), 0
_log_lock = threading.RLock()
_pools = cache(ThreadpoolController)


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
