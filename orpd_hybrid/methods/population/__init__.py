"""A population search over all the controls, built in or from the user."""
