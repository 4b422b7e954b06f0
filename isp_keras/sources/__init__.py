"""Building blocks for your own sources. They add, subtract, and scale by numbers."""

from isp_keras.sources.base import Source
from isp_keras.sources.primitives import Ball, Box, Curve, Function, Image, Polygon, Pyramid

__all__ = ["Ball", "Box", "Curve", "Function", "Image", "Polygon", "Pyramid", "Source"]
