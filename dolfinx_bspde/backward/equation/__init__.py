"""The equation as plain data, and what can be learnt from its callables alone."""
