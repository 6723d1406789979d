"""Which numbers suit a controller best, and which limits hold it back?"""
