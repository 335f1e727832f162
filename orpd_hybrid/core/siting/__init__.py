"""Sites for new devices, and the shape of the grid on which they are placed."""
