"""Finding instantons: starts, continuation, and the search for all of them."""
