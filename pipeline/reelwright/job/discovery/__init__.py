"""From SOURCE and DEST to the films that need work, and the name of each."""
