"""From the tracked buses to the orders that drivers are shown."""
