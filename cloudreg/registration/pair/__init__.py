"""Two stations: the poses that might join them, and what the clouds say of each."""
