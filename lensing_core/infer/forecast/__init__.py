"""What a survey will measure, in closed form."""
