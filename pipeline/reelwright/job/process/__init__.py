"""The process that runs tasks: its cores, memory and signals."""
