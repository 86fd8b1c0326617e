"""One object for each `prime-sr run SYSTEM`."""
