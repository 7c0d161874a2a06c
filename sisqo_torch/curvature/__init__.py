"""What g and H are."""
