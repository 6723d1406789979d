"""Array helpers that XLA compiles well and JAX differentiates cleanly. Nothing here knows of buses."""
