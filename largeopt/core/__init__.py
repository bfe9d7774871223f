"""The result, counted evaluation, the stop rule and the driver."""
