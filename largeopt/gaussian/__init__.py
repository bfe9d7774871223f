"""Gaussian priors on grids and meshes, and the Laplace approximation of a posterior."""
