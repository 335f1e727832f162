"""Networks: their files, and the per-unit arrays that both engines read."""
