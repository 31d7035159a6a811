from reelwright_flows.cli import main

try:
    main()
finally:
    # Python remembers an interrupt that left an `exec`, even one that was caught, and under -m it then ends by SIGINT
    # whatever the exit status. Imports run many of those. One that ends well clears the memory.
    exec("")
