"""Stand-ins whose firmware drives a real output, with doubles of the controller and the car behind it."""
