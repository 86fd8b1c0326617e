"""What all other parts share: memory, precision, ranks, files and errors."""
