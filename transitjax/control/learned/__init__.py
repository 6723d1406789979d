"""Controllers that are trained."""
