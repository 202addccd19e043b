"""The progress bar for long work."""

import sys
from typing import Any


def progress_bar(
    total: int | None, description: str, show: bool | None = None, **options: Any
) -> Any:
    """Return a tqdm bar. By default it appears only in a terminal or notebook, on long work."""
    from tqdm import tqdm

    interactive = _is_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    visible = interactive if show is None else show
    return tqdm(
        total=total,
        desc=description,
        disable=not visible,
        delay=0 if show else 2,
        leave=False,
        **options,
    )


def _is_notebook() -> bool:
    """Return whether a Jupyter kernel runs this code. A script may merely have imported one."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
