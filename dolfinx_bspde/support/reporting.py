"""What a run tells its user: log records and progress from rank 0, and the time of each stage."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .parallel import Comm

logger = logging.getLogger("dolfinx_bspde")


def info(comm: Comm, message: str) -> None:
    """Log a fact once, from rank 0."""
    if comm.rank == 0:
        logger.info(message)


def warn(comm: Comm, message: str) -> None:
    """Log a warning once, from rank 0."""
    if comm.rank == 0:
        logger.warning(message)


@contextmanager
def withheld() -> Iterator[list[logging.LogRecord]]:
    """Collect the warnings of a sweep that may be discarded, for `release`."""
    records: list[logging.LogRecord] = []

    def keep_back(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            records.append(record)
        return record.levelno < logging.WARNING

    logger.filters.insert(0, keep_back)
    try:
        yield records
    finally:
        logger.removeFilter(keep_back)


def release(records: list[logging.LogRecord]) -> None:
    """Log what was `withheld`."""
    for record in records:
        logger.handle(record)


def progress(comm: Comm, label: str, steps: int, done: int = 0) -> tqdm:
    """A progress bar on rank 0, silent unless it writes to a terminal."""
    silent = None if comm.rank == 0 else True
    return tqdm(
        desc=label, total=steps, initial=done, unit="step", leave=False, delay=0.5, disable=silent
    )


class Stopwatch:
    """Seconds spent in named stages. A stage inside another is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of the block to a stage."""
        start, counted = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start - inner
