"""Each kind of argument, checked and turned into what the solvers take."""
