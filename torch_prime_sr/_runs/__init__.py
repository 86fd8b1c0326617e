"""One run: its config file, folder, checkpoints and result."""
