"""Finding outliers and duplicate rows before any fit. ``docs/screening.md`` gives the rules."""
