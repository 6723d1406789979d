SOLUTION = "solution"
