import sys

from sparkfsm.cli import main

sys.exit(main())
