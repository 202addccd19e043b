"""Checks of what users pass: numbers, arrays, and the labels of their rows and columns."""
