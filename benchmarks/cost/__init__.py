"""What a step costs in time, Jacobian products, memory and communication."""
