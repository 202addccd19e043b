"""Reading what ``tell`` is given, and writing runs for the user. ``exchange.py`` is the entry."""
