"""Localization without a coupling law, by scanning a symmetric sensor."""
