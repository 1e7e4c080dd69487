"""What is random in a model: maps from standard normal numbers to loads and fields."""
