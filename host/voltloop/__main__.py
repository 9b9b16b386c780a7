from voltloop.cli.app import main

main()
