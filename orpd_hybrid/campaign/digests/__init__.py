"""Digests of users' optimisers and formulas, which show an edit when a campaign is resumed."""
