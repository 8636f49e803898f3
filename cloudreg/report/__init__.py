"""What a survey leaves for people to read: its folder, its page and its pictures."""
