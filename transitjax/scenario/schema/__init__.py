"""What a user describes: the records of a scenario, and the checks on them."""
