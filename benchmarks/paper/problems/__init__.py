"""The test problems: eleven from CUTEst and two from optimal control."""
