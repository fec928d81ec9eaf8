"""Running jobs on a Dask cluster that shares our file system. Dask redoes a dead worker's jobs."""

import logging
from collections.abc import Callable
from itertools import islice

from ..backends import cuda, selection, threads
from .local import Finished
from .units import Unit
from .worker import Outcomes, explain

_QUEUED = 2000  # jobs that the scheduler holds at once


def run_on_cluster(
    work: Callable[[Unit], Outcomes], jobs: list[Unit], address: str, backend: str
) -> Finished:
    """Each job's outcome, as it finishes."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ValueError(
            "--scheduler needs the extra gpudiff[dask]. In your clone of gpudiff, run: "
            "pip install '.[dask]'"
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://host:8786."
        ) from error
    with client:
        if not client.nthreads():
            logging.getLogger("gpudiff").warning(
                f"The scheduler has no workers yet. Waiting for one: run `dask worker {address}`."
            )
        pending = iter(jobs)
        submitted = {}
        finished = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for job in islice(pending, count):
                future = client.submit(_on_one_thread, work, job, backend, pure=False)
                submitted[future.key] = job
                finished.add(future)

        submit(_QUEUED)
        for future in finished:
            job = submitted.pop(future.key)
            try:
                outcome = future.result()
            except Exception as error:  # Such as a file that kills each worker that takes it.
                outcome = [explain(error)] * len(job.jobs)
            yield job, outcome
            submit(1)


def _on_one_thread(work: Callable[[Unit], Outcomes], job: Unit, backend: str) -> Outcomes:
    cuda.take_turn(selection.gpus_in_use(backend))
    with threads.Team(1).member():  # Dask gives each of a worker's cores a job.
        return work(job)
