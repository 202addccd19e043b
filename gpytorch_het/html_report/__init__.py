"""The report on a model or a design, as one HTML file.

``findings.py`` puts the answer in words. ``model_sections.py`` and ``campaign_sections.py`` fill
the sections with the parts of ``blocks.py``. ``page.py`` draws the pictures and writes the file.
"""
