"""Our solvers, as other libraries call them."""
