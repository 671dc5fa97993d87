"""The sweep: one pass of a scheme from T to 0, with its settings and its set-up."""
