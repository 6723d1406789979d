"""Running the pure simulator: batches, devices, gradients and compiled programs."""
