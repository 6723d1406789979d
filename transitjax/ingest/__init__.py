"""GTFS feeds and stop records in, scenarios out."""
