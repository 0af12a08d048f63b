"""Feeding chunks of a batch to a compiled kernel, from one thread for each core."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait

from tqdm import tqdm

# Work comes back to Python this often, so that a bar moves and Ctrl-C is prompt.
SLICE_SECONDS = 0.1
# After Ctrl-C the threads have this long to deliver their results. Compiled code cannot be stopped.
_GRACE_SECONDS = 10 * SLICE_SECONDS

# A thread's job. It takes the chunks, and an event that tells it to give up.
Work = Callable[[Iterator[range], threading.Event], None]


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def progress_bar(progress: bool | None, total: int | None, unit: str) -> tqdm:
    """A bar that shows if ``progress``; for None, on a terminal after a second."""
    shown = (sys.stderr is not None and sys.stderr.isatty()) if progress is None else progress
    return tqdm(total=total, unit=unit, delay=0 if progress else 1, disable=not shown)


class _Queue:
    """Hands out consecutive ranges of trials."""

    def __init__(self, trials: int) -> None:
        self.trials, self.taken, self.done = trials, 0, 0
        self.lock = threading.Lock()

    def take(self, size: int, finished: int) -> range:
        with self.lock:
            self.done += finished
            chunk = range(self.taken, min(self.taken + size, self.trials))
            self.taken = chunk.stop
            return chunk


def for_each_chunk(
    work: Work,
    trials: int,
    least: int,
    most: int,
    workers: int,
    progress: bool | None,
) -> None:
    """Call ``work`` in each thread, on ranges that cover ``range(trials)``.

    Between the ``least`` and the ``most``, they are sized to take a tenth of a second and to end
    together. The calling thread only waits, so Ctrl-C reaches it at once, and no further chunk is begun.
    """
    queue, stop = _Queue(trials), threading.Event()

    def chunks() -> Iterator[range]:
        chunk = queue.take(least, 0)
        while chunk and not stop.is_set():
            began = time.perf_counter()
            yield chunk
            pace = (time.perf_counter() - began) / len(chunk)
            # Near the end, split what is left, but not into chunks that are all overhead.
            share = max((trials - queue.taken) / (2 * workers), SLICE_SECONDS / 50 / pace)
            size = min(SLICE_SECONDS / pace, 32 * len(chunk), share, most)
            chunk = queue.take(max(int(size), least), len(chunk))

    bar = progress_bar(progress, trials, "trial")
    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxbfgs")
    pending: set[Future[None]] = set()
    try:
        pending = {pool.submit(work, chunks(), stop) for _ in range(workers)}
        while pending:
            ended, pending = wait(pending, timeout=SLICE_SECONDS, return_when=FIRST_EXCEPTION)
            for future in ended:
                future.result()
            bar.update(queue.done - bar.n)
    except KeyboardInterrupt:
        stop.set()
        with contextlib.suppress(KeyboardInterrupt):
            wait(pending, timeout=_GRACE_SECONDS)
        raise
    finally:
        stop.set()
        pool.shutdown(wait=False)
        bar.close()
