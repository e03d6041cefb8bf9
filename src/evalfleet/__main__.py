from evalfleet.cli import main

main()
