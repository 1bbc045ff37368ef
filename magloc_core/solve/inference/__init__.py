"""The one engine that fits and samples whatever an experiment leaves open."""
