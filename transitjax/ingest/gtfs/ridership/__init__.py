"""Counted passengers, by stop and route or as GTFS-ride, in place of an import's assumed ones."""
