"""Summaries of a model for people, and the slices that plots show."""
