"""The folder in which a scenario is kept."""
