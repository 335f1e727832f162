"""Built-in networks, studies and published figures. README.md in this folder names their sources."""
