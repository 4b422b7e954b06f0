"""Building blocks for your own sources, to pass to `simulate` or `run`, or to `reconstruct` as the truth.

Sources can be added, negated, subtracted and multiplied by real or complex numbers. Calling one evaluates it.

Examples
--------
>>> from isp_keras.sources import Ball, Box
>>> source = Box((-0.5, -0.5), (0.5, 0.5)) - 0.5 * Ball((0.1, 0), 0.2)
"""

from isp_keras.sources.base import Source
from isp_keras.sources.primitives import Ball, Box, Curve, Function, Image, Point, Polygon, Pyramid
from isp_keras.sources.random_sources import random

__all__ = ["Ball", "Box", "Curve", "Function", "Image", "Point", "Polygon", "Pyramid", "Source", "random"]
