"""One iteration of the method as pure functions. Letters and equation numbers are the paper's."""
