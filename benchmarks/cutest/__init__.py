"""CUTEst, as the S2MPJ problems of optiprofiler."""
