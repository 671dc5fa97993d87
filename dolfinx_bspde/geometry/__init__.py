"""Built-in domains, and mesh files turned into checked DOLFINx meshes."""
