from shflbw._program import main

main()
