"""What a sweep leaves: its fields in orthonormal modes, their norms and their errors."""
