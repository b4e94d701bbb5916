from qfmllr.cli.main import main

main()
