from omnisa.cli import main

main()
