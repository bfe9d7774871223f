"""Steps from the Hessian."""
