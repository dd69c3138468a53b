"""After training: coefficients, standard errors and test figures."""
