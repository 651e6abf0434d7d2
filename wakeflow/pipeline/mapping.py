"""One function over many items, on Dask."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from distributed import Client

from wakeflow.pipeline.cluster import connect
from wakeflow.pipeline.workers import on_one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    client: Client | None = None,
) -> list[Result]:
    """``function`` of each item, in order. The first error is raised.

    Uses the given client, else the current one, else a local cluster.
    """
    # Inside a partial, Dask does not search an item for keys and tasks of its own.
    calls = [partial(function, item) for item in items]
    if not calls:
        return []
    with connect(client=client) as client:
        futures = client.map(on_one_thread, calls, pure=False)
        try:
            return list(client.gather(futures))
        finally:
            for future in futures:
                future.release()
