"""The problem classes that users call."""
