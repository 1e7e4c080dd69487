"""The subcommands of `fenics-ldt`. Each imports Firedrake only if it needs it."""
