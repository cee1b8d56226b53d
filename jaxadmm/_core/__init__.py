"""The one ADMM loop, and what every method shares: scaling, certificate and result."""
