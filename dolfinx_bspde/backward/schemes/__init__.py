"""The time schemes. Each takes one step, in any space and for any state."""
