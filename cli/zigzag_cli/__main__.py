from zigzag_cli.main import main

main()
