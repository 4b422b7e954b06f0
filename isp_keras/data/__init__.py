"""Measurements and sensor geometry, their simulation, and their conversion from photoacoustic time signals."""
