"""The reference method: one solver that sees every car's stay and need."""
