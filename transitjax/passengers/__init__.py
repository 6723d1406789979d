"""The simulated passengers: how they come, queue, board, ride and change lines."""
