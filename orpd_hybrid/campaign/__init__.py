"""Many runs: what they are, where they run, how they are stored, and their statistics."""
