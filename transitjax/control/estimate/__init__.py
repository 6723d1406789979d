"""What a control room has been told, and what it makes of that."""
