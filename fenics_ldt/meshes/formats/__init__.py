"""A reader for each file format. Each runs on one rank and returns a `Content`."""
