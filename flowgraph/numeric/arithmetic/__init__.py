"""Numbers with error bounds, power series, quadrature and extrapolation."""
