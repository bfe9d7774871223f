"""The bounded simplex method, dual and primal, and the crossover that gives it a basis."""
