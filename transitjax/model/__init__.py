"""The horizon equations of Manasra & Toledo (2019) as pure functions: flows and cost."""
