"""Linear and convex quadratic programs."""
