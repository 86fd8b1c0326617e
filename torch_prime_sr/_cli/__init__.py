"""The `prime-sr` command."""
