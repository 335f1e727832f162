"""A campaign's tables, findings and report files."""
