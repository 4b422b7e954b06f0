"""General helpers that know nothing of the physics: caching, threads, progress bars and TensorFlow's set-up."""
