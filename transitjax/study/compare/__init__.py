"""Which controller is best? Several are run on the same random days."""
