"""Photos, video, and the cameras that took them."""
