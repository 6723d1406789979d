"""One random day as pure functions of a state. Nothing here knows of threads, devices or caches."""
