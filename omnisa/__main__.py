from omnisa.supervisor import main

main()
