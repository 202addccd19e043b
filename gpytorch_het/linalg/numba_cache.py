"""Numba's cache on disk, made optional: whatever goes wrong with it, the code is compiled anew."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache in which a file that cannot be read is a miss, and a failed write is ignored."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._clear_index()  # so that the file can be replaced
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # Numba writes the index first, which may now name a file that holds older code.
            self._clear_index()

    def _clear_index(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()


def cache_if_possible(dispatcher: Any, function: Any) -> None:
    """Let Numba's ``dispatcher`` of a ``function`` keep its compiled code on disk, where it can."""
    # This is `dispatcher.enable_caching()`, with another class. Numba has no option for that.
    with contextlib.suppress(RuntimeError, OSError):  # there is no folder to keep the code in
        dispatcher._cache = _OptionalCache(function)
