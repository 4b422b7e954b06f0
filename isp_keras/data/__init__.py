"""Measurements: the sensors and their geometry, time signals, and the forward model that simulates them."""
