"""From vehicle and passenger records (AVL and APC) to the parts of a scenario."""
