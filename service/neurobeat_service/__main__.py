from neurobeat_service.cli import main

main()
