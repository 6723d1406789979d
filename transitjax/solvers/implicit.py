SOLUTION="solution"
