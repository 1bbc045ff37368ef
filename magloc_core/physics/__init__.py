"""The forward model: from a source and a sensor to what a lab reads."""
