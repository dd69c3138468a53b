"""On adult: cross-validation and one-row scoring against scikit-learn, and a warm start."""
