"""Whether an estimate may be trusted."""
