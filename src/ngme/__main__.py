"""python -m ngme"""

from ngme.cli import main

main()
