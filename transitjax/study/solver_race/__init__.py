"""Which solver is quickest on the optimiser's problems?"""
