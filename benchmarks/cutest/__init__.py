"""CUTEst, as the S2MPJ problems of optiprofiler (Gratton and Toint 2024)."""
