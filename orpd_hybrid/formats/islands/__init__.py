"""Solves many nets in one call of `runpp`, as islands of one net, each exactly as it would be solved alone."""
