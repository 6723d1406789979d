"""A better timetable, under a scheduler's rules, in a form that can be published."""
