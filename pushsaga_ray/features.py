"""What a model or a method can offer. `config/compatibility.py` says which options need what."""

from enum import Enum


class Feature(Enum):
    CONVEX = "a linear model"
    NETWORK = "a neural network"
    ROWS = "a model of rows, not costs of your own"
    SMOOTH = "a linear model or costs of your own"
    EVENTS = "a model of times to an event"
    MODULE = "a torch module"
    COMPILED = "a built-in model"
    BOUNDED = "a loss with a bounded curvature"
    EXACT = "an exact method"
    FIXED_ROUND = "a case of Algorithm 1"
    PROXIMAL = "a method that can take a proximal step"
    FRESH_ROWS = "a method that remembers no gradients"
    AUTOMATIC_STEP = "a method with a rule for its step"
    TREES = "a method on spanning trees"
    MANY_NODES = "a method for several nodes"
