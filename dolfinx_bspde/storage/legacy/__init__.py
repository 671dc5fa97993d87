"""What only files of older format versions need. Nothing here may change."""
