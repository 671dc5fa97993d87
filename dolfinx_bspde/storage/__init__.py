"""Files: the HDF5 format, checkpoints and ParaView output."""
