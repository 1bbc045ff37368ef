"""Where the fit should start: the closed form, and searches of the box."""
