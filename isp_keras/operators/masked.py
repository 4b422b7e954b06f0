"""The solvers' operator on whole images, as a user's method receives it."""

import numpy as np
from numpy import ndarray

from isp_keras.operators.base import LinearOperator


class MaskedRadiation(LinearOperator):
    """The field u that an image radiates from within a mask, at the samples that were measured.

    Parameters
    ----------
    radiation : LinearOperator
        The operator from the points of the mask to u alone, with data of shape (1, M, P).
    mask : ndarray of bool
        The region, in the shape of an image.
    taken : ndarray of bool, shape (M, P)
        True for each measured sample. The others are set to zero.
    """

    def __init__(self, radiation: LinearOperator, mask: ndarray, taken: ndarray) -> None:
        self._radiation, self._mask, self._taken = radiation, mask, taken
        self.image_shape, self.data_shape = mask.shape, taken.shape

    def real_forward(self, image: ndarray) -> ndarray:
        return self._taken * self._radiation.real_forward(image[self._mask])[0]

    def real_adjoint(self, data: ndarray) -> ndarray:
        image = np.zeros(self.image_shape)
        image[self._mask] = self._radiation.real_adjoint((self._taken * data)[None])
        return image

    def matrix(self) -> ndarray:
        matrix = np.zeros((self._taken.size, self._mask.size), complex)
        matrix[:, self._mask.ravel()] = self._taken.reshape(-1, 1) * self._radiation.matrix()
        return matrix
