"""What a fit says of its parameters: errors, intervals and contours."""
