"""The SIMD machinery, and the loops that are written with it. The equations are one folder up."""
