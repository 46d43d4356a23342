import sys

from segjax.cli.main import main

sys.exit(main())
