"""What keeps a step sound where J is singular or c is strongly curved."""
