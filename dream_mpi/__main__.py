import sys

from dream_mpi.cli import main

sys.exit(main())
