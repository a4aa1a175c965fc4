from spacenet.cli.main import main

main()
