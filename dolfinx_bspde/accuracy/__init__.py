"""How good a solution is, and the choice of the settings that the user leaves open."""
