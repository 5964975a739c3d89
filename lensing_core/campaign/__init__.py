"""Many maximizations: their plan, their jobs and their statistics."""
