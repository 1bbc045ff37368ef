"""The inverse problem: from measurements to positions."""
