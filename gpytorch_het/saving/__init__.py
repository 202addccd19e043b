"""The file format, which ``docs/saving.md`` describes. No other folder knows it."""
