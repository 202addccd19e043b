"""Choosing the runs that ``ask`` proposes. ``planner.py`` is the entry."""
