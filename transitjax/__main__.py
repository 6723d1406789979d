from transitjax.cli import main

main()
