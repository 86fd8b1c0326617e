"""What the models' compiled loops are built from."""
