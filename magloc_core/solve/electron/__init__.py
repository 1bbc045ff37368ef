"""The search for electrons, whose signal oscillates and so has many false minima."""
