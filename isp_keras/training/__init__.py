"""The Keras machinery of a run: the compiled training loop, the losses, and the handling of users' objects.

Every module here imports TensorFlow. The paper's method itself is in models.py.
"""

from isp_keras.utils.runtime import import_keras

import_keras()
