"""One reader for each family of mesh files. Each gives a `SerialMesh`."""
