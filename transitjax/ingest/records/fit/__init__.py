"""From stop visits to the lines, passengers and timetable of a scenario."""
