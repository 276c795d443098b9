"""What every model family is built from: parameters, priors, the op's base and the engine."""
