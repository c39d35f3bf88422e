"""From heights and images to tops, crowns and carbon."""
