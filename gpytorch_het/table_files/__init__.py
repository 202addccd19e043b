"""Reading and writing tables as CSV and xlsx files.

``delimited.py`` and ``workbook.py`` turn a file into rows of cells, ``header.py`` finds the table
among those, and ``columns.py`` gives each column its type. ``reading.py`` takes these steps.
"""
