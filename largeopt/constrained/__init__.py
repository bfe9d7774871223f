"""Nonlinear constraints: an interior point and SQP, on one KKT layer."""
