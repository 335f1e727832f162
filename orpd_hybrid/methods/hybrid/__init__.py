"""The hybrid's stages, which choose the steps of taps and shunts around Ipopt's continuous optimum."""
