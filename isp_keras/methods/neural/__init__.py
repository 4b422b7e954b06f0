"""The Keras networks. Only this package imports TensorFlow, and only its submodules do."""
