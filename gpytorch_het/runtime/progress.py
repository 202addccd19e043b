"""The progress bar for long work."""

import sys
from typing import Any


def progress_bar(
    total: int | None, description: str, show: bool | None = None, **options: Any
) -> Any:
    """Return a tqdm bar. By default it appears only in a terminal or notebook, on long work."""
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    visible = interactive if show is None else show
    return tqdm(
        total=total,
        desc=description,
        disable=not visible,
        delay=0 if show else 2,
        leave=False,
        **options,
    )
