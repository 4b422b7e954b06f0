"""Building blocks for your own sources. They add, subtract, and scale by numbers."""

from isp_keras.sources.kinds import Ball, Box, Function, Image, Polygon, Source

__all__ = ["Ball", "Box", "Function", "Image", "Polygon", "Source"]
