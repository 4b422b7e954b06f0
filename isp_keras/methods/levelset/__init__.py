"""The method `levelset`: a parametric level-set fit by simulated annealing and Levenberg–Marquardt.

The source is modelled as a sum of a few parts whose edges are the zero sets of polynomials. No network is trained:
the fit runs in NumPy, and the Keras model in the result is only an export of the fitted parts.

- `model`: the parts, their polynomials and their signed distances.
- `fit`: the Levenberg–Marquardt fit of the continuous parameters.
- `proposals`: random changes to the structure, such as a new part or one more face.
- `search`: simulated annealing over those changes, with a complexity penalty.
- `rendering`: the fitted parts as images and measurements.
- `keras_export`: the fitted parts as a Keras model.
- `driver`: the loop that runs the search and calls the user's callbacks.
- `method`: the entry point, and the checks of whether the model suits the data.
"""
