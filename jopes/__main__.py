import sys

from jopes.cli import main

sys.exit(main())
