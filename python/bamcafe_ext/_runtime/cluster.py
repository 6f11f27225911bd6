"""Independent jobs, run here or on a Dask cluster."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")


def require_extra(package: str, feature: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ImportError(f"{feature} needs the package {package}. Install it with: pip install 'bamcafe-ext[cluster]'")


def require_client(client: Any) -> Any:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scatter")):
        raise TypeError(f"client is a {type(client).__name__}. Give a dask.distributed.Client.")
    return client


def on_workers(client: Any, function: Callable[..., Result], shared: Any, jobs: Sequence[Any]) -> list[Result]:
    """function(shared, job) for each job. Dask runs a job again if its worker dies.

    A worker has a slot for each of its cores and runs a job in each, so a job must keep to one thread.
    """
    # A task's result can be made again after a fault, and scattered data cannot.
    common = client.submit(_unwrap, _Opaque(shared), pure=False)
    futures = [client.submit(function, common, job, pure=False) for job in jobs]
    try:
        return client.gather(futures)
    finally:
        client.cancel([common, *futures])


class _Opaque:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(opaque: _Opaque) -> Any:
    return opaque.value
