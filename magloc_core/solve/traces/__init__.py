"""One NV's everyday traces: ODMR, Rabi, Ramsey and echo. Which one it is, and its fit."""
