"""Monte Carlo studies, and the method of the paper as a yardstick."""
