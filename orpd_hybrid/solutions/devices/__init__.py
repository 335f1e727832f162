"""Reads the tables in which papers list new devices by place and size, and puts those devices on sites."""
