from omnisa.cli.launcher import main

main()
