"""What a user reads from a solve."""
