"""The results of Manasra and Toledo (2019), run again on our reconstruction of their case."""
