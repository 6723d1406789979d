"""Arrivals, queues, boarding and transfers, shared by the simulator and the controllers' estimates."""
