"""The file format, which ``docs/file_format.md`` describes.

A model or a design hands over its `parts`. Every key that those get in a file is written out in
this folder and nowhere else, so a field can be renamed without changing the format.
"""
