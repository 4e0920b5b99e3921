"""The executor that --scheduler names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayes_dcdp.errors import InputError


@contextmanager
def executor_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install the package's 'cluster' extra.") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        yield client
