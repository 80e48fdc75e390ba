"""Runs Spark jobs that overlap. If each waited for the last, every core would wait for that one's slowest task."""

import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import TypeVar

from pyspark import SparkContext

Tasks = TypeVar("Tasks", bound=Sized)
Result = TypeVar("Result")
_WAITING_PER_CORE = 2  # tasks: with more tasks than cores, dynamic allocation goes on adding executors
_MOST_JOBS = 256  # Each one takes a thread of the driver.
_CANCEL_EVERY_S = 0.2  # A thread may submit its job just after a cancellation, so that is repeated.
# What a job takes from the thread that submits it: its name in Spark's pages, and the caller's group and pool.
_PROPERTIES = "spark.job.description", "spark.jobGroup.id", "spark.scheduler.pool"


@contextmanager
def overlapped(
    context: SparkContext, run: Callable[[Tasks], Result], jobs: Sequence[Tasks]
) -> Iterator[Iterator[Result]]:
    """Gives the result of `run` for each job's tasks, in order. Jobs that still run when the block ends are cancelled.

    Spark gives free cores to the earliest job, so the later ones only fill those that would be idle.
    """
    tag = f"sparkfsm-{uuid.uuid4()}"
    properties = {name: context.getLocalProperty(name) for name in _PROPERTIES}
    waiting = deque(jobs)
    started: deque[tuple[Future[Result], int]] = deque()  # each job, with the number of its tasks

    def run_tagged(tasks: Tasks) -> Result:
        for name, value in properties.items():
            context.setLocalProperty(name, value)  # type: ignore[arg-type]
        context.addJobTag(tag)
        return run(tasks)

    def tasks_behind_first_job() -> int:
        return sum(size for _, size in list(started)[1:])

    def results(pool: ThreadPoolExecutor) -> Iterator[Result]:
        while waiting or started:
            enough = _WAITING_PER_CORE * context.defaultParallelism
            while waiting and len(started) < _MOST_JOBS and tasks_behind_first_job() < enough:
                tasks = waiting.popleft()
                started.append((pool.submit(run_tagged, tasks), len(tasks)))
            yield started[0][0].result()
            started.popleft()

    def cancel() -> None:
        while running := [job for job, _ in started if not job.done()]:
            context.cancelJobsWithTag(tag)
            wait(running, _CANCEL_EVERY_S)

    with ThreadPoolExecutor(_MOST_JOBS + 1) as pool:
        try:
            yield results(pool)
        finally:
            # A signal may have interrupted this thread's own call to the JVM, so another thread asks.
            with suppress(Exception):  # The JVM is gone, and its jobs with it.
                pool.submit(cancel).result()
