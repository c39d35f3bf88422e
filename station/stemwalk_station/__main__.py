from stemwalk_station.cli import main

main()
