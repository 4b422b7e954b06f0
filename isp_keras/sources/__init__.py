"""Building blocks for your own sources. They add, subtract, and scale by numbers."""

from isp_keras.sources.base import Source
from isp_keras.sources.kinds import Ball, Box, Function, Image, Pyramid
from isp_keras.sources.outlines import Curve, Polygon

__all__ = ["Ball", "Box", "Curve", "Function", "Image", "Polygon", "Pyramid", "Source"]
