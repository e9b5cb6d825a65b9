"""Independent jobs, run in this process, on the local cores, or on a Dask cluster.

A job carries all that it needs as bytes, so workers share no disk with us.
"""

import gc
import logging
import multiprocessing
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any, Self, TypeVar

from mpstorage.bundled import VERSION
from mpstorage.errors import InputError, SolveError
from mpstorage.parallel.packing import Packer, Parcel, unpacked

log = logging.getLogger(__name__)
Found = TypeVar("Found")
Where = int | str | Executor | None
"""A number of local processes, the address of a Dask scheduler, or any executor."""

WORTH_PROCESSES_S = 8.0  # of work; starting them takes a few seconds
CONNECT_S = 30
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_one_at_a_time = threading.RLock()  # a worker may have threads, and Pyomo cannot share a process
_job = threading.local()


def _in_job() -> bool:
    return getattr(_job, "running", False)


def cores() -> int:
    import loky

    return int(loky.cpu_count())


def _attempt(work: Callable[[Any], Found], job: Any) -> Found | Exception:
    """The outcome or the error. A job's own progress would only drown that of the whole."""
    logger = logging.getLogger("mpstorage")
    with _one_at_a_time:
        level, outer, _job.running = logger.level, _in_job(), True
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
        try:
            return work(job)
        except Exception as error:
            return error
        finally:
            logger.setLevel(level)
            _job.running = outer


def _on_worker(version: str, packed: Parcel) -> bytes:
    if version != VERSION:
        outcome: Any = InputError(
            f"workers: one has mpstorage {VERSION}, not {version}. Install the same on all."
        )
    else:
        outcome = _attempt(*unpacked(packed))
    if isinstance(outcome, SolveError):  # our own subclasses carry more than can be sent
        public = next(
            kind for kind in type(outcome).__mro__ if kind.__module__ == InputError.__module__
        )
        outcome = public(str(outcome))
    return pickle.dumps(outcome)


def _load(module: str) -> None:
    import_module(module)


def _start_worker(lifeline: Any) -> None:
    """Nothing is sent down the pipe. On every system it closes when the parent dies."""

    def follow() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    if os.name == "posix":  # nothing forks; but only then does Pyomo's lock die with the process
        multiprocessing.set_start_method("fork", force=True)
    gc.set_threshold(200_000, 20, 100)
    threading.Thread(target=follow, daemon=True).start()


class Workers:
    """Without a place, work stays here until there is enough of it to be worth the local cores."""

    def __init__(self, where: Where = None) -> None:
        if isinstance(where, str) and where.strip().isdigit():
            where = int(where)
        if not isinstance(where, int | str | Executor | None) or (
            isinstance(where, int) and where < 1
        ):
            raise InputError(
                f"workers: {where!r} will not do. Give a number of processes from 1 up, or the "
                'address of a Dask scheduler, as in "tcp://scheduler:8786".'
            )
        self._where, self._open = where, ExitStack()
        self._pool: Executor | None = None
        self._client: Any = None
        self._count = where if isinstance(where, int) else 1 if _in_job() else cores()
        self._spent, self._packer = 0.0, Packer(())

    @property
    def remote(self) -> bool:
        """Whether the workers may lack this machine's files."""
        return isinstance(self._where, str | Executor)

    def share(self, *objects: object) -> None:
        """Large things that jobs refer to from now on, and that a worker unpacks only once."""
        if not self._packer.shares(objects):
            self._packer = Packer(objects)

    def expect(self, seconds: float, module: str) -> None:
        """Work of about this length is coming. If it is worth processes, they start at once and
        import the module meanwhile.
        """
        if self._pool is None and self._count > 1 and seconds > WORTH_PROCESSES_S:
            self._pool = self._start_processes()
            for _ in range(self._count):
                self._pool.submit(_load, module)

    def __enter__(self) -> Self:
        if isinstance(self._where, str):
            self._connect(self._where)
        elif isinstance(self._where, Executor):
            self._pool = self._where
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def _connect(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'workers: a cluster needs Dask. In the clone, run: pip install ".[dask]"'
            ) from None
        try:
            self._client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f'workers: no Dask scheduler answers at "{address}" ({error}). Check the address, '
                "or give a number of local processes."
            ) from None
        self._open.callback(self._client.close)
        warnings.filterwarnings("ignore", "Sending large graph", module="distributed")  # by design
        self._pool = self._client.get_executor(pure=False)

    def _start_processes(self) -> Executor:
        import loky

        self._open.close()
        # loky replaces a worker whose memory has grown, which loses no job.
        warnings.filterwarnings("ignore", "A worker (stopped|was restarted)", module="loky")
        lifeline, _ = map(self._open.enter_context, multiprocessing.Pipe(duplex=False))
        pool = loky.ProcessPoolExecutor(
            self._count,
            timeout=300,
            initializer=_start_worker,
            initargs=(lifeline,),
            env=_ONE_THREAD,
        )
        self._open.callback(pool.shutdown, kill_workers=True)
        return pool

    def map(self, work: Callable[[Any], Found], jobs: Sequence[Any], what: str) -> list[Found]:
        """The outcomes in order. The first error is raised."""
        found = {}
        for index, outcome in self.each(work, enumerate(jobs), len(jobs), what):
            if isinstance(outcome, Exception):
                raise outcome
            found[index] = outcome
        return [found[index] for index in range(len(jobs))]

    def each(
        self, work: Callable[[Any], Found], jobs: Iterable[tuple[int, Any]], count: int, what: str
    ) -> Iterator[tuple[int, Found | Exception]]:
        """Numbered outcomes or errors as they come. Jobs are drawn only as they are needed."""
        log.info("%s: starting on %d", what, count)
        for done, outcome in enumerate(self._each(work, iter(jobs), count), 1):
            log.info("%s: %d of %d done", what, done, count)
            yield outcome

    def _each(
        self, work: Callable[[Any], Any], jobs: Iterator[tuple[int, Any]], left: int
    ) -> Iterator[tuple[int, Any]]:
        ahead = self._spent if self._where is None else float("inf")
        while self._pool is None:
            if self._count > 1 and left > 1 and ahead > WORTH_PROCESSES_S:
                self._pool = self._start_processes()
            elif (job := next(jobs, None)) is None:
                return
            else:
                started, left = time.monotonic(), left - 1
                outcome = _attempt(work, job[1])
                self._spent += (seconds := time.monotonic() - started)
                ahead = max(ahead, self._spent, seconds * left)
                yield job[0], outcome
        yield from self._pooled((number, self._packer.pack((work, job))) for number, job in jobs)

    def _room(self) -> int:
        return 2 * max(1, self._count if self._client is None else len(self._client.nthreads()))

    def _pooled(
        self, jobs: Iterator[tuple[int, Parcel]], alone: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """A local process that dies takes the others' jobs with it, so each is retried alone."""
        running: dict[Future[bytes], tuple[int, Parcel]] = {}
        while True:
            while len(running) < self._room() and (job := next(jobs, None)):
                running[self._submit(job[1])] = job
            if not running:
                return
            done = wait(running, 10, FIRST_COMPLETED).done
            if not done and self._client is not None and not self._client.nthreads():
                log.info("Waiting for a worker to join the cluster")
            if any(future.cancelled() for future in done):
                raise SolveError(
                    "The connection to the workers was lost. Start them, and run again."
                )
            broken = any(isinstance(future.exception(), BrokenExecutor) for future in done)
            if broken and not (alone or self.remote):
                suspects, running = list(running.values()), {}
                for job in suspects:
                    yield from self._pooled(iter([job]), alone=True)
                continue
            for future in done:
                yield running.pop(future)[0], _outcome(future)

    def _submit(self, packed: Parcel) -> Future[bytes]:
        assert self._pool is not None
        try:
            return self._pool.submit(_on_worker, VERSION, packed)
        except BrokenExecutor:
            if self.remote:
                raise
        self._pool = self._start_processes()
        return self._submit(packed)


def _outcome(future: Future[bytes]) -> Any:
    if (error := future.exception()) is None:
        return pickle.loads(future.result())
    return WorkerLost(
        f"Its worker died or could not take it ({type(error).__name__}). Check that every worker "
        "has mpstorage installed and enough memory, and run again."
    )


class WorkerLost(SolveError):
    """A job got no answer, which says nothing about the job itself."""
