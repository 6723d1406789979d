"""Which controller is best under which conditions?"""
