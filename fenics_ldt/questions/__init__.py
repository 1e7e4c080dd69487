"""The questions that users ask: their arguments, and the wiring of the methods below."""
