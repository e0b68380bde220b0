from queuesight.cli import main

main()
