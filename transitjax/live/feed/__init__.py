"""Fetching and reading messages, and the timetable that they refer to."""
