"""Complex tensors and FFTs for either dimension."""

import tensorflow as tf

IFFT = {2: tf.signal.ifft2d, 3: tf.signal.ifft3d}
FFT = {2: tf.signal.fft2d, 3: tf.signal.fft3d}


def to_complex(pairs: tf.Tensor) -> tf.Tensor:
    return tf.complex(pairs[..., 0], pairs[..., 1])


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def times_real(values: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """A complex tensor times a real one, at half the cost of a complex product."""
    return tf.complex(tf.math.real(values) * factor, tf.math.imag(values) * factor)
