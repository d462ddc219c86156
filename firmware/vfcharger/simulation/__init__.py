"""A simulated car, and a clock that the host drives. Only a board with the simulated output loads this."""
