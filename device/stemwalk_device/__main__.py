from stemwalk_device.cli import main

main()
