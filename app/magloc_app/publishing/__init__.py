"""Figures and reports for print, through Matplotlib. They need no Qt and no display."""
