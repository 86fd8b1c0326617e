"""A run: its config, the objects built from that, and its folder."""
