"""The way of a film from source to master, as tasks that any engine can run. `film.py` tells it in order."""
