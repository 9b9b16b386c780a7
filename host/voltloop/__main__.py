from voltloop.cli.main import main

main()
