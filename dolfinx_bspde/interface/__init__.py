"""What users hold and call. Each object wraps the plain data of the inner packages."""
