"""Better spaces for a sweep: more modes, fewer modes, all nodes, or a higher degree."""
