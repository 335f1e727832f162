"""Runs optimisers that are MATLAB functions, in Octave or MATLAB."""
