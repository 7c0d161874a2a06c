"""What users declare, turned into rows."""
