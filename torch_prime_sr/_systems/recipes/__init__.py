"""The models that `--model` names. Each `Recipe` in a file here is found, and its fields become settings."""
