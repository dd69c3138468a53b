"""How it is trained: estimators, mixing, the round, step sizes and stopping."""
