"""The world: random days, one stop visit at a time, many replications at once."""
