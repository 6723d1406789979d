"""Speed, memory and quality measurements. Run them all with `make bench`."""
