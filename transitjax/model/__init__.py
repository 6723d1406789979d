"""The equations of Manasra & Toledo (2019) as pure functions: flows, timing and cost."""
