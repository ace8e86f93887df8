"""A campaign as data: its events, the file that holds them, and the tables that they make."""
