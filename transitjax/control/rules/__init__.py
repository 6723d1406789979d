"""Controllers that follow a formula."""
