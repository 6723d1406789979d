"""Box-constrained minimisers and their implicit derivative. Nothing here knows of buses."""
