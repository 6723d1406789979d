"""What JAX gets: a scenario as padded tables, built on the host."""
