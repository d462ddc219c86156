"""What is to be planned, whichever files it was read from."""
