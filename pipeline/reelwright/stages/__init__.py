"""What a stage is, the one list of stages, and how they run over part of a shot."""
