"""Which timetable is best?"""
