"""Threads, workers, memory and messages."""
