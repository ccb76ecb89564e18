"""From clean columns to knots, centred orthonormal bases and cross-products."""
