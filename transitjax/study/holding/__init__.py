"""At which stops does holding pay?"""
