"""A street that we did not write: buses, cars and signals in Eclipse SUMO."""
