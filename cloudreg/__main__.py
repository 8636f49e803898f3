from cloudreg.cli.app import main

main()
