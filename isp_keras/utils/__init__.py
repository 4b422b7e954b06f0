"""Helpers for execution: a cache, threads, progress bars and TensorFlow's set-up. Nothing here knows of imaging."""
