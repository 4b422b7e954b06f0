"""Forward operators, which map an image of a source or a scatterer to the field at the sensors.

An operator is built from geometry alone and knows nothing of data or noise. `Radiation` and `Scattering` are public.
The modules beside them are their implementation, and the fast paths that the solvers use on closed boundaries.
"""

from isp_keras.operators.radiation import Radiation
from isp_keras.operators.scattering import Scattering

__all__ = ["Radiation", "Scattering"]
