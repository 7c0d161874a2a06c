"""What the user is told: reports, warnings and the KKT error."""
