"""The cheap check of the time steps and the regression that every solve makes of itself."""
