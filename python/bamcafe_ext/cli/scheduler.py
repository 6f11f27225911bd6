"""The connection that ``--scheduler`` asks for."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext.cli import terminal


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yields a Dask client, or None if there is no address. Dask's own configuration sets how long it tries."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786, or leave it out.")
    require_extra("distributed", "--scheduler")
    from distributed import Client, KilledWorker

    try:
        # As the default client, it would also be sent the reading of stores on this machine's own disk.
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address, or leave --scheduler out."
        ) from None
    with client:
        if not client.nthreads():
            terminal.note(f"The scheduler at {address} has no workers yet. Waiting for one.")
            client.wait_for_workers(1)
        try:
            yield client
        except KilledWorker:
            raise OSError("Each worker that took one of the tasks died. Give the workers more memory.") from None
        except CancelledError:
            raise OSError(f"The scheduler at {address} dropped the work. Start it again, and then this.") from None
