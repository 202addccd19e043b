"""The command ``gpytorch-het``, a thin shell around the models, the design and the report.

``main.py`` parses the arguments before anything slow is imported, and calls the function of that
name in ``model_commands.py`` or ``campaign_commands.py``.
"""
