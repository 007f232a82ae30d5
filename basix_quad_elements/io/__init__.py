"""Output that shows the shape of a field inside its cells."""
