"""Where recorded service is unreliable, how much each cause adds, and whether it has changed."""
