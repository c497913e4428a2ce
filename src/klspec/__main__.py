from klspec.cli import main

main()
