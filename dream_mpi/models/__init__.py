"""Running the model: adapters, the built-in simulators, and the evaluation of a batch."""
