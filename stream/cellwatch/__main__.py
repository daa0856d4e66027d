from cellwatch.cli.main import main

main()
