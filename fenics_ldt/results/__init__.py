"""What the questions return, and its files."""
