"""Time stepping with its first- and second-order adjoints."""
