"""One command that shows whether the library works on a device, and what a step costs there."""
