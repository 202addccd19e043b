"""Keeping a job's shared data on every worker of a Dask cluster. It needs the ``dask`` extra.

Scattering them would not do: Dask's memory manager drops all copies but one whenever they are idle.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, WorkerPlugin, get_worker


class _SharedData(WorkerPlugin):
    """A plugin that only holds data. The scheduler sends it to each worker, also to later ones."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared


@contextmanager
def on_every_worker(client: Client, shared: Any) -> Iterator[str]:
    """Provide the name under which each of the client's workers holds ``shared``."""
    name = f"gpytorch_het-{uuid.uuid4().hex}"
    try:
        client.register_plugin(_SharedData(shared), name=name)
        yield name
    finally:
        # A worker that has just died or started cannot drop them, which must not lose the results.
        with suppress(OSError, KeyError):
            client.unregister_worker_plugin(name)


def call_with_shared_data(name: str, function: Callable[[Any, Any], Any], item: Any) -> Any:
    """Return ``function(shared, item)`` on a worker that holds ``shared`` under ``name``."""
    plugin: Any = get_worker().plugins[name]
    return function(plugin.shared, item)
