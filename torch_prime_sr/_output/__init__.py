"""Writing files, progress bars and messages."""
