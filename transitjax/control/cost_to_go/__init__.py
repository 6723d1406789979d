"""The same optimiser with a price on what lies beyond its horizon."""
