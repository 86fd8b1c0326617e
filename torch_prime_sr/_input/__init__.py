"""Checking what users give and type, and the errors for it."""
