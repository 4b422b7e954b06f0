"""Forward operators, which map an image of the source to the field at the sensors.

An operator is built from geometry alone and knows nothing of data or noise. `Radiation` is public; the modules beside
it are its implementation and the fast paths that the solvers use on closed boundaries.
"""

from isp_keras.operators.radiation import Radiation

__all__ = ["Radiation"]
