"""The link to pyadjoint's tapes."""
