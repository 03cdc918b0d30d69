"""The search for a pose: the spaces of poses, what the hints allow, and the climber."""
