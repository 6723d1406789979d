"""From files of records to one clean frame of stop visits."""
