"""Scripts that read mesh files in a process of their own; they import nothing from the package."""
