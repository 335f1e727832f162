"""PSS/E RAW files, revisions 29 to 33."""
