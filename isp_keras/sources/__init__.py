"""Building blocks for your own sources. They add, subtract, and scale by numbers."""

from isp_keras.sources.base import Source
from isp_keras.sources.kinds import Ball, Box, Function, Image, Polygon

__all__ = ["Ball", "Box", "Function", "Image", "Polygon", "Source"]
