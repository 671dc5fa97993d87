"""What every layer uses: arrays, errors, MPI patterns, checks of arguments, logging and memory."""
