"""What a network is: its validated description, the folder format, and padded arrays."""
