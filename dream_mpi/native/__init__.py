"""The C core: random streams, moves, plain priors and the built-in simulators."""
