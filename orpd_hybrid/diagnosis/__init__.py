"""Why a study has no feasible point."""
