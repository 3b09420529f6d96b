"""What the plots share in their use of matplotlib."""
