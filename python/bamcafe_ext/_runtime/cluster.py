"""Independent jobs, run here or on a Dask cluster."""

import importlib.util
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from bamcafe_ext._runtime.progress import progress

Result = TypeVar("Result")


def require_extra(package: str, feature: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ImportError(f"{feature} needs the package {package}. In a clone, run: pip install '.[cluster]'")


def require_client(client: Any) -> Any:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scatter")):
        raise TypeError(f"client is a {type(client).__name__}. Give a dask.distributed.Client.")
    return client


def on_workers(client: Any, function: Callable[..., Result], shared: Any, jobs: Sequence[Any]) -> list[Result]:
    """function(shared, job) for each job. Dask runs a job again if its worker dies.

    A worker has a slot for each of its cores and runs a job in each, so a job must keep to one thread.
    """
    from distributed import as_completed

    with warnings.catch_warnings():
        # Dask advises scattering large data. But that is lost with its worker, and a task's result can be made again.
        warnings.filterwarnings("ignore", "Sending large graph")
        common = client.submit(lambda: shared, key=_key("shared"))
    name = getattr(function, "__name__", "job")
    # Dask would search an argument for tasks, and rebuild its tuples and dataclasses. It does not look into a function.
    futures = [client.submit(lambda shared, job=job: function(shared, job), common, key=_key(name)) for job in jobs]
    try:
        with progress("Waiting for the workers") as report:
            for count, future in enumerate(as_completed(futures, loop=client.loop), start=1):
                if future.status != "finished":
                    future.result()  # raises the job's own error, without waiting for the others
                report(count / len(futures))
        return client.gather(futures)
    finally:
        client.cancel([common, *futures])


def _key(name: str) -> str:
    """Dask estimates a task's duration from others of its name, and moves work to idle workers by that."""
    return f"{name}-{uuid.uuid4().hex}"
