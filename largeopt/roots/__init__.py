"""Systems of nonlinear equations."""
