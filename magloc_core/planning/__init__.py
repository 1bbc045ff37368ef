"""What a measurement will cost, and which to take next."""
