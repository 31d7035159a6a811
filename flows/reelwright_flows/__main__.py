from reelwright_flows.cli import main

main()
