"""The Keras part: the network, its losses and its training. Nothing else imports TensorFlow, nor does this file."""
