"""Reading what ``tell`` is given, and writing runs for the user.

``arrays_or_tables.py`` is the entry.
"""
