"""``python -m hpcfrac``"""

import sys

from hpcfrac.cli.main import main

sys.exit(main())
