"""What an experiment and its data are: frozen, validated values."""
