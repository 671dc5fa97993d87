"""The spaces of functions of the state in which a solution is fitted."""
