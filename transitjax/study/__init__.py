"""Questions put to the simulator: compare, tune, sweep, and their statistics."""
