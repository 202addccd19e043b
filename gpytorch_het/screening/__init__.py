"""Finding outliers and duplicate rows before any fit. ``docs/untidy_data.md`` gives the rules."""
